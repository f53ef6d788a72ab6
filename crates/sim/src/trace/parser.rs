//! Telling the formats apart, and reading a line in the one that was found.

use std::io;

use super::Format;
use super::blkparse::Events;
use super::fields::{Fields, Separator};
use super::fio::Iolog;
use super::lines::Lines;
use super::record::Parsed;
use super::tables::{Table, looks_like_data};

/// How far the first request may be from the start.
const MAX_PREAMBLE: usize = 1000;

pub(super) struct Parser {
    separator: Separator,
    grammar: Grammar,
    /// Titles and headers. Files that were joined repeat them.
    preamble: Vec<Vec<u8>>,
}

#[derive(Clone)]
enum Grammar {
    Table(Table),
    Fio(Iolog),
    Blkparse(Events),
}

pub(super) enum Detected {
    Known(Parser),
    /// With the line that is most likely meant as a request.
    Unknown(u64, Vec<u8>),
    Nothing,
}

impl Parser {
    /// Goes by the first line that is a request in some format, or by a header before it.
    pub fn detect(lines: &mut Lines) -> io::Result<Detected> {
        let mut seen: Vec<(u64, Vec<u8>)> = Vec::new();
        let mut found = None;
        while seen.len() < MAX_PREAMBLE
            && let Some((number, line)) = lines.next()?
        {
            seen.push((number, line.to_vec()));
            found = found.or_else(|| with_any_separator(line, Grammar::of));
            match &found {
                // More may follow a header, such as a row of units.
                Some((separator, Grammar::Table(_)))
                    if !looks_like_data(&separator.split(line)) => {}
                Some(_) => break,
                None => {}
            }
        }
        let is_data = |line| (Separator::ALL.iter()).any(|s| looks_like_data(&s.split(line)));
        let telling = seen.iter().find(|(_, line)| is_data(line));
        let Some((number, line)) = telling.or(seen.first()) else {
            return Ok(Detected::Nothing);
        };
        // If no line is sound, a near miss still lets the error say what is wrong.
        let near = |fields: &Fields, _| Table::resembling(fields).map(Grammar::Table);
        let Some((separator, grammar)) = found.or_else(|| with_any_separator(line, near)) else {
            return Ok(Detected::Unknown(*number, line.clone()));
        };
        lines.unread(seen.clone());
        let preamble = seen.into_iter().map(|(_, line)| line);
        let preamble = preamble.filter(|line| !looks_like_data(&separator.split(line)));
        Ok(Detected::Known(Self {
            separator,
            grammar,
            preamble: preamble.collect(),
        }))
    }

    pub fn format(&self) -> Format {
        match &self.grammar {
            Grammar::Table(table) => table.format,
            Grammar::Fio(_) => Format::Fio,
            Grammar::Blkparse(_) => Format::Blkparse,
        }
    }

    pub fn parse<'a>(&mut self, line: &'a [u8]) -> Parsed<'a> {
        match self.grammar.parse(&self.separator.split(line)) {
            Err(_) if self.preamble.iter().any(|known| known == line) => Ok(None),
            parsed => parsed,
        }
    }
}

fn with_any_separator(
    line: &[u8],
    recognise: impl Fn(&Fields, Separator) -> Option<Grammar>,
) -> Option<(Separator, Grammar)> {
    let attempt =
        |separator: Separator| Some((separator, recognise(&separator.split(line), separator)?));
    Separator::ALL.into_iter().find_map(attempt)
}

impl Grammar {
    fn of(fields: &Fields, separator: Separator) -> Option<Self> {
        if let Some(table) = Table::from_header(fields) {
            return Some(Self::Table(table));
        }
        let spaced = separator == Separator::Space;
        if spaced && let Some(iolog) = Iolog::from_header(fields) {
            return Some(Self::Fio(iolog));
        }
        if spaced && Events::is_event(fields) {
            return Some(Self::Blkparse(Events::default()));
        }
        let tables = [Format::Msr, Format::Spc, Format::Arc];
        let tables = tables.map(|format| Self::Table(Table::standard(format, fields)));
        let iolog = Iolog::like(fields).filter(|_| spaced).map(Self::Fio);
        let mut candidates = tables.into_iter().chain(iolog);
        candidates.find(|grammar| matches!(grammar.clone().parse(fields), Ok(Some(_))))
    }

    fn parse<'a>(&mut self, fields: &Fields<'a>) -> Parsed<'a> {
        match self {
            Self::Table(table) => table.parse(fields),
            Self::Fio(iolog) => iolog.parse(fields),
            Self::Blkparse(events) => events.parse(fields),
        }
    }
}
