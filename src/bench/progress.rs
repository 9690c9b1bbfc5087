//! Progress on standard error: one changing line on a terminal, a line for each stage elsewhere.

use std::io::IsTerminal;

pub struct Progress {
    done: usize,
    stages: usize,
    name: String,
    terminal: bool,
}

const CLEAR_LINE: &str = "\r\x1B[K";

impl Progress {
    pub fn new(stages: usize) -> Self {
        Self { done: 0, stages, name: String::new(), terminal: std::io::stderr().is_terminal() }
    }

    pub fn stage(&mut self, name: &str) {
        self.done += 1;
        self.name = format!("[{}/{}] {name}", self.done, self.stages);
        if self.terminal { eprint!("{CLEAR_LINE}{}", self.name) } else { eprintln!("{}", self.name) }
    }

    /// Progress within the stage, which only a terminal shows.
    pub fn detail(&self, detail: &str) {
        if self.terminal {
            eprint!("{CLEAR_LINE}{}: {detail}", self.name);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal {
            eprint!("{CLEAR_LINE}");
        }
    }
}
