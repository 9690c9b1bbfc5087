//! Finds each setting's value, and remembers where it came from so that an error can point there.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::settings::{self, Flags, Setting};
use super::yaml::{self, Problem};
use super::{Secret, text};

struct Given {
    value: Secret,
    /// The flag, the variable, or the place in the file.
    source: String,
    /// What a relative path starts from: the config file's directory, or else the working one.
    directory: PathBuf,
}

#[derive(Default)]
pub(super) struct Layers {
    given: BTreeMap<&'static str, Given>,
    warnings: Vec<String>,
}

impl Layers {
    pub fn gather(flags: Flags, variables: impl IntoIterator<Item = (OsString, OsString)>) -> anyhow::Result<Self> {
        let mut layers = Self::default();
        for (name, value) in &flags.0 {
            layers.offer(name, value.expose(), format!("--{name}"), Path::new(""));
        }
        for (name, value) in variables {
            if let Some(name) = name.to_str().filter(|name| name.starts_with("UNSKEW_")) {
                layers.offer_variable(name, value.to_str().with_context(|| format!("{name} is not UTF-8"))?);
            }
        }
        if let Some(path) = layers.path("config") {
            text::load(&path, |text| layers.offer_file(text, &path))?;
        }
        for setting in settings::all() {
            if let Some(default) = setting.default {
                layers.offer(setting.name, default, format!("the default of {}", setting.name), Path::new(""));
            }
        }
        Ok(layers)
    }

    /// The first offer of a setting stands.
    fn offer(&mut self, name: &'static str, value: &str, source: String, directory: &Path) {
        self.given.entry(name).or_insert(Given { value: value.into(), source, directory: directory.into() });
    }

    fn offer_variable(&mut self, name: &str, value: &str) {
        match settings::all().find(|setting| setting.variable() == name) {
            // Compose files and unit files pass on a variable that nobody set as an empty one.
            Some(_) if value.is_empty() => {}
            Some(setting) => self.offer(setting.name, value, name.into(), Path::new("")),
            // Not an error: Kubernetes sets UNSKEW_PORT and the like for a service of this name.
            None => {
                let short = name.trim_start_matches("UNSKEW_").replace('_', "-");
                if let Some(near) =
                    text::nearest(&short, settings::all().map(|each| each.name)).and_then(Setting::named)
                {
                    self.warnings.push(format!("{name} is not a setting; did you mean {}?", near.variable()));
                }
            }
        }
    }

    fn offer_file(&mut self, text: &str, path: &Path) -> Result<(), Problem> {
        let names: Vec<_> = settings::all().map(|setting| setting.name).filter(|name| *name != "config").collect();
        let document = yaml::parse(text)?;
        let fields = document.fields("the config file", &names)?;
        for name in names {
            if let Some(node) = fields.get(name) {
                let source = format!("{}:{}: {name}", path.display(), node.at);
                self.offer(name, node.text(&format!("`{name}`"))?, source, path.parent().unwrap_or(Path::new("")));
            }
        }
        Ok(())
    }

    pub fn optional<T>(&self, name: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> anyhow::Result<Option<T>> {
        let parsed = |given: &Given| parse(given.value.expose().trim()).with_context(|| given.source.clone());
        self.given.get(name).map(parsed).transpose()
    }

    /// The value of a setting that has a default.
    pub fn value<T>(&self, name: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> anyhow::Result<T> {
        self.optional(name, parse)?.with_context(|| format!("{name} is not set"))
    }

    /// An empty path unsets what a lower layer set.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        let given = self.given.get(name).filter(|given| !given.value.expose().is_empty())?;
        Some(given.directory.join(given.value.expose()))
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
