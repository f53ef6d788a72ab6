//! The lines of a `targets.conf` and of all that it includes, without comments.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result, bail, ensure};
use hotplate_server::config::text::{NOT_UTF_8, read_lossy};

const MAX_INCLUDE_DEPTH: usize = 32;
const MAX_LINES: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Place {
    file: PathBuf,
    line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}", self.file.display(), self.line)
    }
}

pub fn read(path: &Path, notes: &mut Vec<String>) -> Result<Vec<(Place, String)>> {
    let mut reader = Reader {
        lines: Vec::new(),
        seen: BTreeSet::new(),
        notes,
    };
    reader.file_or_folder(path, 0)?;
    Ok(reader.lines)
}

struct Reader<'a> {
    lines: Vec<(Place, String)>,
    /// A file is only read the first time that it is named.
    seen: BTreeSet<PathBuf>,
    notes: &'a mut Vec<String>,
}

impl Reader<'_> {
    fn file_or_folder(&mut self, path: &Path, depth: usize) -> Result<()> {
        if !path.is_dir() {
            return self.file(path, depth);
        }
        let entries = fs::read_dir(path).and_then(|all| all.map(|e| Ok(e?.path())).collect());
        let entries: BTreeSet<PathBuf> =
            entries.with_context(|| format!("cannot read {}", path.display()))?;
        let mut files = entries.iter().filter(|entry| entry.is_file());
        files.try_for_each(|file| self.file(file, depth))
    }

    fn file(&mut self, path: &Path, depth: usize) -> Result<()> {
        // tgt takes comments in any encoding.
        let text = read_lossy(path)?;
        if !self.seen.insert(path.canonicalize().unwrap_or(path.into())) {
            return Ok(());
        }
        let (mut is_in_comment, mut whole) = (false, String::new());
        for (line, text) in (1..).zip(text.lines()) {
            let text = without_comments(text, &mut is_in_comment);
            whole.push_str(text.trim_start());
            if whole.ends_with('\\') && !whole.ends_with("\\\\") {
                whole.pop();
                continue;
            }
            let file = path.to_owned();
            self.line(Place { file, line }, whole.trim(), depth)?;
            whole.clear();
        }
        if is_in_comment {
            let file = path.display();
            self.notes
                .push(format!("{file}: all after an unclosed /* is a comment"));
        }
        Ok(())
    }

    fn line(&mut self, place: Place, text: &str, depth: usize) -> Result<()> {
        ensure!(
            !text.contains(char::REPLACEMENT_CHARACTER),
            "{place}: {NOT_UTF_8}"
        );
        let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let name = rest.trim().trim_matches(['"', '\'']);
        let included = match word.to_lowercase().as_str() {
            "" => Ok(()),
            "include" => self.include(&place, name, false, depth),
            "includeoptional" => self.include(&place, name, true, depth),
            _ => {
                ensure!(self.lines.len() < MAX_LINES, "{place}: too many directives");
                self.lines.push((place, text.to_owned()));
                return Ok(());
            }
        };
        included.with_context(|| place.to_string())
    }

    fn include(&mut self, place: &Place, name: &str, optional: bool, depth: usize) -> Result<()> {
        ensure!(depth < MAX_INCLUDE_DEPTH, "the includes nest too deeply");
        ensure!(!name.is_empty(), "say what to include");
        if name.contains('{') {
            bail!("braces in an include are not supported; write one include for each choice");
        }
        // tgt-admin looks in its working folder, which may have been the file's.
        let beside = place.file.with_file_name(name);
        let candidates = [Path::new(name), &beside];
        if !name.contains(['*', '?', '[']) {
            return match candidates.into_iter().find(|path| path.exists()) {
                None if optional => Ok(()),
                found => self.file_or_folder(found.unwrap_or(name.as_ref()), depth + 1),
            };
        }
        let mut files = matching(candidates[0])?;
        if files.is_empty() {
            files = matching(candidates[1])?;
        }
        if files.is_empty() && !optional {
            self.notes
                .push(format!("{place}: `include {name}` matches no file"));
        }
        files.iter().try_for_each(|file| self.file(file, depth + 1))
    }
}

/// In the order of their names.
fn matching(pattern: &Path) -> Result<Vec<PathBuf>> {
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let found = glob::glob_with(&pattern.to_string_lossy(), options)?;
    let mut files = found.collect::<Result<Vec<_>, _>>()?;
    files.retain(|path| path.is_file());
    Ok(files)
}

/// A `/*` with no end on its line only counts at the start, so that `conf.d/*.conf` is a pattern.
fn without_comments(line: &str, is_in_comment: &mut bool) -> String {
    let end = line.rfind("*/");
    let mut kept = match (line.find("/*"), end) {
        (Some(start), Some(end)) if start + 2 <= end => {
            format!(
                "{}{}",
                line[..start].trim_end(),
                line[end + 2..].trim_start()
            )
        }
        _ if line.trim_start().starts_with("/*") => {
            *is_in_comment = true;
            String::new()
        }
        (_, Some(end)) => {
            *is_in_comment = false;
            line[end + 2..].to_owned()
        }
        _ => line.to_owned(),
    };
    let mut hashes = kept.match_indices('#').map(|(at, _)| at);
    let comment = hashes.find(|&at| !kept[..at].ends_with('\\'));
    kept.truncate(match *is_in_comment {
        true => 0,
        false => comment.unwrap_or(kept.len()),
    });
    kept
}
