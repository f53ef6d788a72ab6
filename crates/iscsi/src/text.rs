//! The `key=value` text of login and text PDUs (RFC 7143 section 6).

use std::fmt::Display;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;

use crate::pdu::{Violation, ensure};

/// For one request, over all the PDUs that it is continued in.
pub const MAX_TEXT_BYTES: usize = 64 << 10;
pub const MAX_KEYS: usize = 256;
const MAX_KEY_BYTES: usize = 63;

pub type Pair<'a> = (&'a str, &'a str);

pub fn parse(text: &[u8]) -> Result<Vec<Pair<'_>>, Violation> {
    let text = str::from_utf8(text).map_err(|_| Violation("text that is not UTF-8"))?;
    let mut pairs: Vec<Pair> = Vec::new();
    // Some initiators count their padding as text, which makes empty pairs.
    for pair in text.split('\0').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair
            .split_once('=')
            .ok_or(Violation("a key without a value"))?;
        let legal = |byte: u8| byte.is_ascii_alphanumeric() || b".-+@_#".contains(&byte);
        let well_formed = (1..=MAX_KEY_BYTES).contains(&key.len()) && key.bytes().all(legal);
        ensure(well_formed, "a malformed key")?;
        ensure(pairs.len() < MAX_KEYS, "too many keys")?;
        ensure(find(&pairs, key).is_none(), "the same key twice")?;
        pairs.push((key, value));
    }
    Ok(pairs)
}

pub fn find<'a>(pairs: &[Pair<'a>], key: &str) -> Option<&'a str> {
    pairs.iter().find(|pair| pair.0 == key).map(|pair| pair.1)
}

fn after_prefix<'a>(value: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = value.split_at_checked(prefix.len())?;
    (start.eq_ignore_ascii_case(prefix) && !rest.is_empty()).then_some(rest)
}

/// A decimal or hexadecimal constant.
pub fn number(value: &str) -> Option<u32> {
    let (digits, radix) = after_prefix(value, "0x").map_or((value, 10), |digits| (digits, 16));
    let unsigned = Some(digits).filter(|digits| !digits.starts_with('+'));
    u32::from_str_radix(unsigned?, radix).ok()
}

/// A hexadecimal or base64 constant.
pub fn binary(value: &str) -> Option<Vec<u8>> {
    match after_prefix(value, "0x") {
        Some(digits) if digits.len() % 2 == 1 => hex::decode(format!("0{digits}")).ok(),
        Some(digits) => hex::decode(digits).ok(),
        None => STANDARD_NO_PAD
            .decode(after_prefix(value, "0b")?.trim_end_matches('='))
            .ok(),
    }
}

/// Text being written.
#[derive(Default)]
pub(crate) struct Answers(Vec<u8>);

impl Answers {
    pub fn put(&mut self, key: &str, value: impl Display) {
        self.0.extend(format!("{key}={value}\0").bytes());
    }
}

/// A request and its answer, either of which may take several PDUs.
#[derive(Default)]
pub(crate) struct Exchange {
    request: Vec<u8>,
    answer: Bytes,
}

impl Exchange {
    /// Takes a PDU's text, and returns the request if that completes one. While an answer is
    /// being continued, PDUs only ask for more of it.
    pub fn receive(&mut self, text: &[u8], continued: bool) -> Result<Option<Vec<u8>>, Violation> {
        if self.is_answering() {
            ensure(
                text.is_empty() && !continued,
                "text before it had read the whole answer",
            )?;
            return Ok(None);
        }
        ensure(
            self.request.len() + text.len() <= MAX_TEXT_BYTES,
            "too much text",
        )?;
        self.request.extend(text);
        Ok((!continued).then(|| std::mem::take(&mut self.request)))
    }

    pub fn answer(&mut self, answers: Answers) {
        self.answer = answers.0.into();
    }

    pub fn next_part(&mut self, max_len: usize) -> Bytes {
        self.answer.split_to(max_len.min(self.answer.len()))
    }

    pub fn is_answering(&self) -> bool {
        !self.answer.is_empty()
    }
}
