//! Help with what people mistype.

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MAX_WORD_BYTES: usize = 256;
    let word = (word.len() <= MAX_WORD_BYTES).then(|| word.to_lowercase())?;
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let shortened =
            word.len().min(candidate.len()) >= 3 && (candidate.contains(&word) || word.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&word, &candidate).max(if shortened { 0.6 } else { 0.0 })
    };
    let scored = candidates.into_iter().map(|candidate| (likeness(candidate), candidate));
    scored.filter(|(score, _)| *score >= 0.6).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, candidate)| candidate)
}

/// What to tell someone who wrote `word` where one of `choices` belongs.
pub fn advice<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 30;
    let choices: Vec<_> = choices.into_iter().collect();
    match nearest(word, choices.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if (1..=MAX_LISTED).contains(&choices.len()) => format!("expected one of: {}", choices.join(", ")),
        None => "no name is like it".to_owned(),
    }
}
