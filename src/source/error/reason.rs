//! Every way in which a source or a row can be refused, in the words that the user sees.

use crate::io::object_store;
use crate::limits::{
    AVRO_BYTES_MAX, AVRO_NESTING_MAX, CLOCK_SKEW_MAX, COLUMNS_MAX, DECIMAL_DIGITS_MAX,
    KEY_BYTES_MAX, LIST_KEYS_BYTES_MAX, NESTING_MAX, PROTOBUF_FIELDS_MAX, PROTOBUF_NESTING_MAX,
    RECORD_BYTES_MAX, SOURCE_FILES_MAX,
};
use crate::source::role::Role;

/// A reason never holds any of a file's contents, so it is always safe to log.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(in crate::source) enum Reason {
    #[error("{0}")]
    Options(String),
    #[error("the read was cancelled")]
    Cancelled,
    #[error(
        "no row was chosen: all {0} were left out by --where or --skip-empty, or had empty lists"
    )]
    NothingChosen(u64),

    // Finding and fetching
    #[error("cannot be read: {0}")]
    Io(String),
    #[error("no files to read (names that start with . or _ are passed over)")]
    NoFiles,
    #[error("no file was chosen: --exclude or --where has left out all of them, such as {0}")]
    NoFileChosen(String),
    #[error("more than {SOURCE_FILES_MAX} files: name fewer, or compact them")]
    TooManyFiles,
    #[error("a symbolic link leads back to a folder above it")]
    LinkLoop,
    #[error("is neither a file nor a folder: name it by itself to read it")]
    SpecialFile,
    #[error("was replaced or cut short after it was listed: run again")]
    Changed,
    #[error(transparent)]
    Store(object_store::Reason),
    #[error("the program cannot be started: {0}")]
    NotStarted(String),
    /// It ends with the program's last lines of error, which are meant for whoever reads the log.
    #[error("the program {0}")]
    Program(String),

    // Whole files
    #[error("the {0} data is damaged or cut short")]
    Damaged(&'static str),
    #[error("is {0}, which cannot be read: convert it to CSV, JSON, Parquet or Avro")]
    Unsupported(&'static str),
    #[error("looks like binary data: if it is text, pass --encoding or --format")]
    Binary,
    #[error(
        "looks like UTF-8, not {0}: read it without --encoding, or give it a byte-order mark to \
         read it beside files that need one"
    )]
    ReallyUtf8(&'static str),
    #[error("is longer than the {RECORD_BYTES_MAX} bytes that a row may have")]
    RecordTooLong,
    #[error(
        "looks like {0}: name a column with --{1}-column, or pass --format lines if each whole \
         line is {one}",
        one = .1.with_article()
    )]
    NoColumnChosen(&'static str, Role),
    #[error("has no column {0:?}: check {flag}", flag = .1.flag())]
    NoSuchColumn(String, Role),
    #[error("has several columns named {0:?}: give {flag} a number", flag = .1.flag())]
    AmbiguousColumn(String, Role),

    // Tables
    #[error(
        "has no header with a column {0:?}: check {flag} and --delimiter, or give columns as \
         numbers if there is no header",
        flag = .1.flag()
    )]
    NoHeader(String, Role),
    #[error("could be split at {0:?} or at {1:?}: pass --delimiter")]
    AmbiguousDelimiter(&'static str, &'static str),
    #[error("has no column {0} for {flag}: check the number, --delimiter and --skip-lines", flag = .1.flag())]
    TooFewColumns(usize, Role),
    #[error(
        "looks like a header: pass --header yes, --skip-lines for a title, or else --header no"
    )]
    MaybeHeader,
    #[error("looks like a row, but is above the header: pass --skip-lines {0} if it is a title")]
    RowAboveHeader(u64),
    #[error(
        "may be the header, but so may line {0}: pass --skip-lines if this is a title, or a \
         --delimiter that the ids do not have"
    )]
    TwoHeaders(u64),
    #[error("looks like the header of a file with other columns: give the files separately")]
    OtherHeader,
    #[error(
        "the number of fields is {found}, not {expected}: check --delimiter and --skip-lines, or \
         pass --ragged-rows if the columns that are read are always in place"
    )]
    Ragged { found: usize, expected: usize },
    #[error("has more than {COLUMNS_MAX} columns")]
    TooManyColumns,
    #[error("a quote is never closed: pass --quotes none if quotes are ordinary characters")]
    UnclosedQuote,
    #[error(
        "text follows a closing quote: pass --quotes backslash if quotes are escaped as \\\", or \
         --quotes none if they are ordinary characters"
    )]
    TextAfterQuote,
    #[error(
        "a quoted field spans lines that look like rows: pass --quotes none if they are, or \
         --quotes double if it is one field"
    )]
    SwallowedRows,
    #[error(
        "has a backslash that starts no escape: pass --escapes none if backslashes are ordinary \
         characters"
    )]
    UnknownEscape,
    #[error(
        "has quotes, which are ordinary characters with --escapes backslash: pass --quotes double \
         if they enclose fields, or else --quotes none"
    )]
    QuotesWithEscapes,
    #[error(
        "the number of fields is {found}, not {expected}: pass --escapes backslash if a backslash \
         escapes a delimiter or a line break"
    )]
    RaggedByEscapes { found: usize, expected: usize },

    // JSON
    #[error("is a JSON array, but not of objects: give it a line for each id with jq -r '.[]'")]
    JsonArray,
    #[error("has an array of events that is cut short or damaged, so any number may be lost")]
    BrokenArray,
    #[error(
        "is longer than the {RECORD_BYTES_MAX} bytes that an event may have: if it wraps many, take \
         them out with a line such as jq -c '.data[]'"
    )]
    EventTooLong,
    #[error("is not one whole JSON object (NaN and comments are not JSON)")]
    NotJson,
    #[error("is not valid text: pass the file's --encoding, such as windows-1252")]
    JsonNotText,
    #[error("nests deeper than {NESTING_MAX} levels")]
    TooDeep,
    #[error("has no field {0:?}: check {flag}, or leave out other kinds of events with --where or \
         --skip-empty",
        flag = .1.flag())]
    NoSuchField(String, Role),
    #[error("has the field {0:?} twice")]
    RepeatedField(String),

    // Parquet
    #[error("is Parquet, which cannot be read from a pipe or from inside gzip or zstd")]
    ParquetNotSeekable,
    #[error("is compressed with LZO: write it with Snappy, zstd, gzip, Brotli or LZ4")]
    ParquetCodec,
    #[error(
        "has a footer that is whole but cannot be decoded, as when its writer adds fields of its \
         own: write it again with DuckDB or pyarrow"
    )]
    ParquetFooter,
    #[error("has more than {1} {0}: if it is not damaged, write it in smaller pieces")]
    ParquetLimit(&'static str, usize),

    // Avro and Protobuf
    #[error("the {0} schema cannot be used")]
    UnusableSchema(&'static str),
    #[error("is compressed in a way that cannot be read: write it with deflate, Snappy or zstd")]
    AvroCodec,
    #[error(
        "has an Avro block or record that needs more than {AVRO_BYTES_MAX} bytes, or nests deeper \
         than {AVRO_NESTING_MAX} levels: if it is not damaged, write it in smaller pieces"
    )]
    AvroLimit,
    #[error(
        "has more than {PROTOBUF_FIELDS_MAX} fields, or nests deeper than {PROTOBUF_NESTING_MAX} \
         levels"
    )]
    ProtobufLimit,

    // Messages of a topic
    #[error("looks framed for a schema registry: pass --schema-registry URL")]
    Framed,
    #[error(
        "is binary, but not framed for a schema registry: if it is Protobuf, pass \
         --proto-descriptor and --proto-message"
    )]
    BinaryMessage,
    #[error("the id of its schema is cut short or invalid")]
    BadFrame,
    #[error(
        "does not match its schema, {0}: check that --schema-registry is the one that wrote it"
    )]
    OtherSchema(String),
    #[error("the message's key {0}: check --scope-from-key")]
    Key(&'static str),

    // Values
    #[error("the {0} is empty or null")]
    Empty(Role),
    #[error(
        "the {0} is a list: pass {flag} '{1}' for each of its elements",
        flag = .0.flag()
    )]
    List(Role, String),
    #[error(
        "{0:?} is not a list, nor text that holds a JSON, Postgres or DuckDB array of plain \
         values: check the [] in {flag}, or export it as JSON or Parquet",
        flag = .1.flag()
    )]
    NotList(String, Role),
    #[error("has a list with a backslash, which --escapes may have changed: export it as CSV")]
    EscapedList,
    #[error("has lists that give more than {LIST_KEYS_BYTES_MAX} bytes of keys")]
    ListTooLong,
    #[error(
        "the {0} is {1}: choose another column for {flag}, or write it as text or an integer",
        flag = .0.flag()
    )]
    WrongType(Role, &'static str),
    #[error("the {0} {1}, so it cannot be read with --{0}-as")]
    Misspelled(Role, &'static str),
    #[error("the {0} is a floating-point number: pass --{0}-as integer if the ids are integers")]
    WholeFloat(Role),
    #[error("the {0} {1}: choose another --{0}-column, or write it as text or an integer")]
    NotWhole(Role, &'static str),
    #[error(
        "the {0} looks like an integer that a data frame or a spreadsheet wrote as a float: pass \
         --{0}-as integer, or --keep-odd-ids if the .0 is part of the real id"
    )]
    WholeFloatText(Role),
    #[error("the {0} is binary: pass --{0}-as uuid or objectid if it is one, or write it as text")]
    NotTextButBinary(Role),
    #[error("the {0} is a decimal of no digits, or of more than {DECIMAL_DIGITS_MAX}")]
    LongDecimal(Role),
    #[error("the {0} is longer than {KEY_BYTES_MAX} bytes")]
    IdTooLong(Role),
    #[error("the {0} is not valid text: pass the file's --encoding, such as windows-1252")]
    NotText(Role),
    #[error("the {0} has a line break: pass --quotes none if quotes are ordinary characters")]
    LineBreak(Role),
    #[error("the {0} starts or ends with white space or NUL: pass --trim-ids or --keep-odd-ids")]
    Padded(Role),
    #[error("the {0} {1}: mend the file, or pass --keep-odd-ids if that is the real id")]
    OddId(Role, &'static str),
    #[error(
        "the time is not Unix time, RFC 3339 or year-month-day: pass --time-format, such as \
         \"%d/%m/%Y %H:%M\" (day and month are never guessed)"
    )]
    UnknownTime,
    #[error("the time does not match --time-format")]
    TimeMismatch,
    #[error("the time is before 2000: check --time-column and --time-format")]
    TimeTooEarly,
    #[error("the time looks like a date without separators: pass --time-format {0}")]
    CompactTime(&'static str),
    #[error(
        "the time is before 2000, or only a part of a date: for folders such as \
         year=2026/month=1/day=31, pass --time-column year/month/day"
    )]
    PartOfDate,
    #[error(
        "the time is more than {} s in the future: check --time-zone and --time-format",
        CLOCK_SKEW_MAX.as_secs()
    )]
    TimeAhead,
}
