//! Names that clients have chosen, made fit for a terminal or the log.

/// Escapes all but letters, digits and plain punctuation.
pub fn shown(name: &str) -> String {
    let mut shown = String::new();
    for c in name.chars() {
        match c.is_alphanumeric() || (matches!(c, ' '..='~') && !"\\\"".contains(c)) {
            true => shown.push(c),
            false => shown.extend(c.escape_default()),
        }
    }
    shown
}
