//! Working out a table's delimiter, header and columns from its first rows.

use std::cmp::Reverse;

use memchr::memmem;

use super::head::Head;
use super::records::{Next, Records};
use crate::io::decode;
use crate::limits::SAMPLE_ROWS_MAX;
use crate::source::columns::{Column, Wanted};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::{Format, Source};

/// The delimiters that are tried. The last is Hive's.
pub(super) const DELIMITERS: [&str; 6] = [",", "\t", ";", "|", "::", "\x01"];

pub(super) struct Layout {
    pub(super) delimiter: String,
    /// Whether a space after a delimiter belongs to it.
    pub(super) spaced: bool,
    /// The header's names, if there is one.
    pub(super) names: Option<Vec<String>>,
    /// The last line before the rows.
    pub(super) preamble_end: u64,
    /// The number of fields in a row.
    pub(super) width: usize,
    /// Where each wanted column is. `None` means that a `name=value` folder supplies it.
    pub(super) positions: Vec<Option<usize>>,
}

struct Row {
    first_line: u64,
    last_line: u64,
    fields: Vec<String>,
}

impl Row {
    /// How many fields are not blank.
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.trim().is_empty()).count()
    }

    fn error(&self, reason: Reason, delimiter: &str) -> Error {
        reason.found(self.fields.join(delimiter).as_bytes()).at(Place::Line(self.first_line))
    }
}

/// The first rows, as one delimiter splits them.
struct Sample<'a> {
    delimiter: &'a str,
    rows: Vec<Row>,
}

impl<'a> Sample<'a> {
    /// Bad rows are left out. They are reported later, when the rows are read.
    fn new(head: &Head, after_line: u64, delimiter: &'a str, source: &Source) -> Self {
        let mut records = Records::new(head.lines(), delimiter, source);
        let mut rows = Vec::new();
        while rows.len() < SAMPLE_ROWS_MAX {
            match records.advance() {
                Ok(Next::Record) if records.first_line > after_line => rows.push(Row {
                    first_line: records.first_line,
                    last_line: records.lines.number(),
                    fields: records.fields().map(name).collect(),
                }),
                Ok(Next::Record | Next::Bad(_)) => {}
                Ok(Next::End) | Err(_) => break,
            }
        }
        Self { delimiter, rows }
    }

    /// The commonest number of fields, and how many rows have it. In a tie, the first one seen wins.
    fn usual_width(&self) -> (usize, usize) {
        let widths = || self.rows.iter().map(|row| row.fields.len());
        let counted = widths().map(|width| (width, widths().filter(|&w| w == width).count()));
        counted.rev().max_by_key(|&(_, count)| count).unwrap_or((0, 0))
    }
}

/// A field as a column's name. A wrong guess at the encoding can only fail to find the column.
pub(super) fn name(field: &[u8]) -> String {
    decode::to_string_lossy(field, decode::utf8_or_windows_1252(field))
}

pub(super) fn detect(
    head: &Head,
    source: &Source,
    wanted: &[Wanted],
    file: &str,
) -> Result<Layout, Error> {
    let declared = declared_delimiter(head.first_line());
    let after_line = if declared.is_some() { head.first_number } else { 0 };
    let tab = (source.format == Some(Format::Tsv)).then_some("\t");
    let given = source.delimiter.as_deref().or(declared).or(tab);
    let occurs = |delimiter: &&str| memmem::find(&head.text, delimiter.as_bytes()).is_some();
    let mut delimiters: Vec<_> = match given {
        Some(delimiter) => vec![delimiter],
        None => DELIMITERS.into_iter().filter(occurs).collect(),
    };
    if delimiters.is_empty() {
        delimiters.push(DELIMITERS[0]);
    }
    let sample = |delimiter| Sample::new(head, after_line, delimiter, source);
    let samples: Vec<_> = delimiters.into_iter().map(sample).collect();

    let needs_header = |wanted: &&Wanted| {
        matches!(wanted.column, Column::Name(_)) && wanted.folder_value.is_none()
    };
    let (sample, mut layout) = match wanted.iter().find(needs_header) {
        Some(named) if source.header == Some(false) => {
            return Err(Reason::NoHeader(named.column.to_string(), named.role).into());
        }
        Some(_) => by_names(&samples, wanted, head)?,
        None => {
            let sample = only_plausible(&samples, head, file)?;
            // If only column 1 is wanted, the delimiter must be given for lines such as `post::7`,
            // which may be one id, and `7 ann`, which may be two columns.
            let is_first = |wanted: &Wanted| !matches!(wanted.column, Column::Index(1..));
            let in_ids = ["::", "|"].into_iter().find(|&mark| mark == sample.delimiter);
            let is_spaced = sample.usual_width().0 == 1
                && head.most_lines(|line| line.contains(&b' ') && !line.starts_with(b"\""));
            let other = in_ids.or(is_spaced.then_some(" "));
            if let Some(mark) = other.filter(|_| given.is_none() && wanted.iter().all(is_first)) {
                let reason = Reason::AmbiguousDelimiter(DELIMITERS[0], mark);
                return Err(reason.found(head.first_line()));
            }
            (sample, by_numbers(sample, wanted, source, after_line)?)
        }
    };
    layout.spaced = is_spaced(sample, &layout);
    Ok(layout)
}

/// The delimiter that a first line such as Excel's `sep=;` declares.
fn declared_delimiter(line: &[u8]) -> Option<&str> {
    let line = str::from_utf8(line).ok()?.trim_matches('"');
    let rest = line.strip_prefix("sep=").or_else(|| line.strip_prefix("SEP="))?;
    let delimiter = rest.get(..1)?;
    (delimiter != "\"" && rest.split(delimiter).all(str::is_empty)).then_some(delimiter)
}

/// The wanted columns' positions among `names`. The inner error is the first column not there.
pub(super) fn locate<'a>(
    wanted: &'a [Wanted],
    names: &[String],
) -> Result<Result<Vec<Option<usize>>, &'a Wanted>, Error> {
    let mut positions = Vec::new();
    for wanted in wanted {
        match wanted.position(names)? {
            None if wanted.folder_value.is_none() => return Ok(Err(wanted)),
            position => positions.push(position),
        }
    }
    Ok(Ok(positions))
}

/// The header is the first row that has all the names.
fn by_names<'a>(
    samples: &'a [Sample<'a>],
    wanted: &[Wanted],
    head: &Head,
) -> Result<(&'a Sample<'a>, Layout), Error> {
    let mut headers = Vec::new();
    for sample in samples {
        for (index, row) in sample.rows.iter().enumerate() {
            // A repeated name is an error only in the row that turns out to be the header.
            let located = locate(wanted, &row.fields);
            if !matches!(located, Ok(Err(_))) {
                headers.push((sample, index, located.map(Result::unwrap_or_default)));
            }
        }
    }
    headers.sort_by_key(|(sample, index, _)| {
        let row = &sample.rows[*index];
        (row.first_line, Reverse(row.fields.len()))
    });
    let mut headers = headers.into_iter();
    let Some((sample, index, positions)) = headers.next() else {
        return Err(missing_name(samples, wanted, head));
    };
    let (header, positions) = (&sample.rows[index], positions?);
    // A lone `Item` may be a title above `item;user`, or the header above an id `item::7`.
    let mut others = headers.map(|(sample, index, _)| &sample.rows[index]);
    if let Some(other) = others.find(|other| header.filled() == 1 && other.filled() > 1) {
        return Err(header.error(Reason::TwoHeaders(other.first_line), sample.delimiter));
    }
    let is_filled = |row: &Row, at: usize| row.fields.get(at).is_some_and(|f| !f.trim().is_empty());
    let has_ids = |row: &&Row| positions.iter().flatten().all(|&at| is_filled(row, at));
    let above = || sample.rows[..index].iter().filter(has_ids);
    let fits = |row: &&Row| {
        row.fields.len() == header.fields.len() && (row.filled() > 1 || header.filled() == 1)
    };
    // Two wide rows above the header are taken for data too. That leaves out titles, which have
    // spaces after their commas, and lines of two fields, which may be a label and its value.
    let is_prose = |row: &Row| row.fields.iter().any(|field| field.starts_with(' '));
    let mut wide = above().filter(|row| row.filled() > 2 && (is_prose(header) || !is_prose(row)));
    if let Some(row) = above().find(fits).or(wide.next().filter(|_| wide.next().is_some())) {
        return Err(row.error(Reason::RowAboveHeader(header.first_line - 1), sample.delimiter));
    }
    // Some programs end every row with a delimiter, but not the header, or the other way round.
    let rows = &sample.rows[index + 1..];
    let named = header.fields.iter().rposition(|name| !name.trim().is_empty()).map_or(0, |i| i + 1);
    let width = rows.first().map(|row| row.fields.len()).filter(|&width| {
        let ends_blank = |row: &Row| (named..width).all(|at| !is_filled(row, at));
        width >= named && rows.iter().all(|row| row.fields.len() == width && ends_blank(row))
    });
    let layout = Layout {
        delimiter: sample.delimiter.into(),
        spaced: false,
        names: Some(header.fields.clone()),
        preamble_end: header.last_line,
        width: width.unwrap_or(header.fields.len()),
        positions,
    };
    Ok((sample, layout))
}

/// Names a column that the likeliest header lacks.
fn missing_name(samples: &[Sample<'_>], wanted: &[Wanted], head: &Head) -> Error {
    let has = |row: &Row, wanted: &Wanted| {
        wanted.folder_value.is_some() || !matches!(wanted.position(&row.fields), Ok(None))
    };
    let rows = samples.iter().flat_map(|sample| sample.rows.iter().map(move |row| (sample, row)));
    let likeliest = rows.rev().max_by_key(|(_, row)| {
        (wanted.iter().filter(|wanted| has(row, wanted)).count(), row.filled() > 1)
    });
    let lacks = |wanted: &&Wanted| likeliest.is_none_or(|(_, row)| !has(row, wanted));
    let missing = wanted.iter().find(lacks).unwrap_or(&wanted[0]);
    let reason = Reason::NoHeader(missing.column.to_string(), missing.role);
    match likeliest {
        Some((sample, row)) => reason.found(row.fields.join(sample.delimiter).as_bytes()),
        None => reason.found(head.first_line()),
    }
}

/// Without names to go by, a delimiter must split most rows alike, and be the only one that does.
fn only_plausible<'a>(
    samples: &'a [Sample<'a>],
    head: &Head,
    file: &str,
) -> Result<&'a Sample<'a>, Error> {
    let splits = |sample: &&Sample<'_>| {
        2 * sample.rows.iter().filter(|row| row.fields.len() > 1).count()
            >= sample.rows.len().max(1)
    };
    let mut plausible: Vec<_> = samples.iter().filter(splits).collect();
    let is_even = |sample: &&Sample<'_>| 10 * sample.usual_width().1 >= 9 * sample.rows.len();
    // A delimiter that gives nearly all rows one width usually wins. But values often have one comma
    // each, so a common mark does not rule out a delimiter that every row has outside its quotes.
    let is_common = |sample: &&Sample<'_>| [",", ";", "|"].contains(&sample.delimiter);
    let is_doubtful = plausible.iter().filter(|it| is_even(it)).all(is_common);
    let is_everywhere = |sample: &&Sample<'_>| {
        let has_mark = |part: &[u8]| memmem::find(part, sample.delimiter.as_bytes()).is_some();
        sample.rows.iter().all(|row| row.fields.len() > 1)
            && head.most_lines(|line| line.split(|&byte| byte == b'"').step_by(2).any(has_mark))
    };
    if plausible.iter().any(is_even) {
        plausible.retain(|sample| is_even(sample) || (is_doubtful && is_everywhere(sample)));
    }
    if file.contains(".tsv") && plausible.iter().any(|sample| sample.delimiter == "\t") {
        plausible.retain(|sample| sample.delimiter == "\t");
    }
    let known = |sample: &Sample<'_>| {
        DELIMITERS.into_iter().find(|&known| known == sample.delimiter).unwrap_or_default()
    };
    match plausible[..] {
        [] => Ok(&samples[0]),
        [only] => Ok(only),
        [one, other, ..] => Err(Reason::AmbiguousDelimiter(known(one), known(other)).into()),
    }
}

/// A header that is read as a row adds one harmless key, but a row that is skipped as a header is
/// lost. So nothing is skipped unless the user says so.
fn by_numbers(
    sample: &Sample<'_>,
    wanted: &[Wanted],
    source: &Source,
    after_line: u64,
) -> Result<Layout, Error> {
    let (width, _) = sample.usual_width();
    let header = sample.rows.first().filter(|_| source.header == Some(true));
    let mut positions = Vec::new();
    for wanted in wanted {
        positions.push(match (&wanted.column, sample.rows.first(), header) {
            (&Column::Index(index), Some(row), _) if index >= width && !source.ragged_rows => {
                let reason = Reason::TooFewColumns(index + 1, wanted.role);
                return Err(row.error(reason, sample.delimiter));
            }
            (&Column::Index(index), ..) => Some(index),
            (Column::Name(_), _, Some(header)) => wanted.position(&header.fields)?,
            (Column::Name(_), _, None) => None,
        });
    }
    if let (None, [first, rest @ ..]) = (source.header, &sample.rows[..]) {
        let has_digit = |row: &Row, at: usize| {
            row.fields.get(at).is_some_and(|field| field.bytes().any(|byte| byte.is_ascii_digit()))
        };
        let stands_out = |at| !has_digit(first, at) && rest.iter().all(|row| has_digit(row, at));
        let is_wordy = (0..first.fields.len()).all(|at| !has_digit(first, at));
        if !rest.is_empty() && first.fields.len() == width && is_wordy && (0..width).any(stands_out)
        {
            return Err(first.error(Reason::MaybeHeader, sample.delimiter));
        }
    }
    Ok(Layout {
        delimiter: sample.delimiter.into(),
        spaced: false,
        names: header.map(|header| header.fields.clone()),
        preamble_end: header.map_or(after_line, |header| header.last_line),
        width,
        positions,
    })
}

/// Whether the table was typed as `a, b, c`, header and all. Only half of the fields need the
/// space, because a quoted field has already lost it.
fn is_spaced(sample: &Sample<'_>, layout: &Layout) -> bool {
    let is_padded = |field: &&String| field.starts_with(' ');
    let rows = sample.rows.iter().filter(|row| row.first_line > layout.preamble_end);
    let later_fields = || rows.clone().flat_map(|row| row.fields.iter().skip(1));
    layout.names.as_ref().is_some_and(|names| names.iter().skip(1).all(|name| is_padded(&name)))
        && 2 * later_fields().filter(is_padded).count() >= later_fields().count()
}
