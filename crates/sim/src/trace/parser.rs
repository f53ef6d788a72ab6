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

#[derive(Clone)]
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
    /// Goes by the first line that is a request or a header in some format.
    pub fn detect(mut lines: Lines, blkparse_stage: u8) -> io::Result<Detected> {
        let mut skipped: Vec<(u64, Vec<u8>)> = Vec::new();
        while skipped.len() < MAX_PREAMBLE
            && let Some((number, line)) = lines.next()?
        {
            skipped.push((number, line.to_vec()));
            for separator in Separator::ALL {
                let fields = separator.split(line);
                let grammar = match Table::from_header(&fields) {
                    Some(table) => Grammar::Table(table),
                    None => match Grammar::of(&fields, separator, blkparse_stage) {
                        Some(grammar) => grammar,
                        None => continue,
                    },
                };
                let preamble = skipped.into_iter().map(|(_, line)| line);
                let preamble = preamble.filter(|line| !looks_like_data(&separator.split(line)));
                return Ok(Detected::Known(Self {
                    separator,
                    grammar,
                    preamble: preamble.collect(),
                }));
            }
        }
        let is_data = |line| (Separator::ALL.iter()).any(|s| looks_like_data(&s.split(line)));
        let telling = skipped.iter().find(|(_, line)| is_data(line));
        Ok(match telling.or(skipped.first()) {
            Some((number, line)) => Detected::Unknown(*number, line.clone()),
            None => Detected::Nothing,
        })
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

impl Grammar {
    fn of(fields: &Fields, separator: Separator, blkparse_stage: u8) -> Option<Self> {
        let spaced = separator == Separator::Space;
        if spaced && let Some(iolog) = Iolog::from_header(fields) {
            return Some(Self::Fio(iolog));
        }
        if spaced && Events::is_event(fields) {
            return Some(Self::Blkparse(Events::new(blkparse_stage)));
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
