//! Names that a user picks from a list, with a suggestion for one that is mistyped.

/// The known name that a mistyped one most resembles, if any does.
fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let likeness = |name: &'a str| (strsim::jaro_winkler(&typed, name), name);
    // The likeness misses a swap in a short name.
    let is_alike =
        |&(likeness, name): &(f64, &str)| likeness > 0.7 || strsim::osa_distance(&typed, name) == 1;
    let alike = known.into_iter().map(likeness).filter(is_alike);
    alike.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// A question to end a message about a mistyped name with, or nothing.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(typed, known).map(|name| format!(". Did you mean `{name}`?")).unwrap_or_default()
}

/// The value that `typed` names. `kinds` is what they are called in the error.
pub fn parse_choice<T: Copy>(typed: &str, kinds: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let names = choices.iter().map(|(name, _)| *name);
    let found = choices.iter().find(|(name, _)| *name == typed).map(|(_, value)| *value);
    found.ok_or_else(|| {
        let all = names.clone().collect::<Vec<_>>();
        let (last, others) = all.split_last().expect("there is a choice");
        format!("the {kinds} are {} and {last}{}", others.join(", "), suggestion(typed, names))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_name_gets_the_nearest_and_a_strange_one_none() {
        let choices = [("randread", 1), ("randwrite", 2), ("read", 3)];
        let said = |typed| parse_choice(typed, "patterns", &choices).unwrap_err();
        assert_eq!(parse_choice("read", "patterns", &choices), Ok(3));
        assert!(said("randwirte").ends_with("Did you mean `randwrite`?"));
        assert_eq!(nearest("pmc", ["dram", "pcm"]), Some("pcm"));
        assert_eq!(said("xyz"), "the patterns are randread, randwrite and read");
    }
}
