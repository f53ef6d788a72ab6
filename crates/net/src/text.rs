//! Text from a peer, made fit for logs, status and metrics.

const MAX_CHARS: usize = 256;

/// Escapes everything but printable ASCII, and quotes and backslashes too, and cuts long text.
pub fn printable(text: impl AsRef<[u8]>) -> String {
    let mut escaped = text.as_ref().escape_ascii().map(char::from);
    let mut shown: String = escaped.by_ref().take(MAX_CHARS).collect();
    if escaped.next().is_some() {
        shown.push_str("...");
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_line_of_ascii_comes_out() {
        assert_eq!(printable("iqn.2026-12.io:a"), "iqn.2026-12.io:a");
        assert_eq!(printable(b"a\n\x1b[2J\"\xff"), r#"a\n\x1b[2J\"\xff"#);
        assert_eq!(printable([b'x'; 5000]), "x".repeat(MAX_CHARS) + "...");
    }
}
