//! Reads `user::item::rating::unix_time` rows.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use bloomgate::limits::KEY_BYTES_MAX;

use crate::views::Views;

const FORMAT: &str = "user::item::rating::unix_time";
/// Room for the longest keys. A file with no line ends is refused before it fills the memory.
const LINE_BYTES_MAX: usize = 4 * KEY_BYTES_MAX;

pub(crate) fn read_file(path: &Path) -> Result<Views, String> {
    let name = path.display().to_string();
    let file = File::open(path).map_err(|cause| format!("{name}: {cause}"))?;
    read(&name, BufReader::new(file))
}

fn read(name: &str, mut input: impl BufRead) -> Result<Views, String> {
    let (mut pairs, mut line) = (Vec::new(), Vec::new());
    for number in 1_u64.. {
        let at_line = |cause: String| format!("{name}:{number}: {cause}");
        line.clear();
        let length = input.by_ref().take(LINE_BYTES_MAX as u64 + 1).read_until(b'\n', &mut line);
        if length.map_err(|cause| at_line(cause.to_string()))? == 0 {
            break;
        }
        let text = decode(&line).map_err(at_line)?;
        if !text.is_empty() {
            pairs.push(parse_row(text).map_err(at_line)?);
        }
    }
    if pairs.is_empty() {
        return Err(format!("{name}: there are no rows; each line should be {FORMAT}"));
    }
    Ok(Views::new(pairs))
}

fn decode(line: &[u8]) -> Result<&str, String> {
    if line.len() > LINE_BYTES_MAX {
        return Err(format!("the line is over {LINE_BYTES_MAX} bytes; it should be {FORMAT}"));
    }
    // UTF-16 without a byte-order mark is valid UTF-8, but for its zero bytes.
    let text = str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or("the line is not UTF-8 text; save the file as UTF-8")?;
    // Any line may have a byte-order mark, where files were joined.
    let text = text.trim_start_matches('\u{feff}').trim();
    if text.contains('\r') {
        return Err("lines end in a lone carriage return; save the file with LF or CRLF".into());
    }
    Ok(text)
}

fn parse_row(text: &str) -> Result<(String, String), String> {
    let fields: Vec<_> = text.split("::").map(str::trim).collect();
    let [user, item, rating, time] = fields[..] else {
        return Err(format!("expected 4 fields, {FORMAT}, but found {}", fields.len()));
    };
    for (field, id) in [("user", user), ("item", item)] {
        if !(1..=KEY_BYTES_MAX).contains(&id.len()) {
            let length = id.len();
            return Err(format!(
                "the {field} has {length} bytes; it must have 1 to {KEY_BYTES_MAX}"
            ));
        }
    }
    // Neither is used, but a header or a shifted column must not pass for a view.
    for (field, value) in [("rating", rating), ("unix_time", time)] {
        if !value.parse().is_ok_and(f64::is_finite) {
            return Err(format!("the {field} is {value:?}; it must be a number"));
        }
    }
    Ok((user.into(), item.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_read_as_people_save_them() {
        for text in [
            "1::07::8::1365029107\n1::7::8::1365029107\n",
            "\u{feff}1::07::8::1365029107\r\n1::7::8::1365029107\r\n",
            "\n1::07::8::1365029107\n \n\n1::7::8.5::1365029107",
            "1 :: 07 :: 8 :: 1365029107\n1::7::8::1365029107\n1::7::9::1365029999\n",
        ] {
            let views = read("views", text.as_bytes()).unwrap();
            assert_eq!((views.users(), views.user(0)), (0..1, "1"), "{text:?}");
            assert_eq!(views.items(views.seen_by(0)), ["07", "7"], "{text:?}");
        }
    }

    #[test]
    fn a_refusal_names_the_file_the_line_and_the_cause() {
        for (bytes, expected) in [
            (&b"\n\n"[..], "views: there are no rows"),
            (b"1::2::3::4\n\n1,2,3,4\n", "views:3: expected 4 fields"),
            (b"1::::3::4", "views:1: the item has 0 bytes"),
            (b"user::item::rating::time", "views:1: the rating is \"rating\""),
            (b"1::2::3::", "views:1: the unix_time is \"\""),
            (b"1::2::3::4\r5::6::7::8\r", "views:1: lines end in a lone carriage return"),
            (b"\xff\xfe1\0:\0:\0", "views:1: the line is not UTF-8"),
        ] {
            let error = read("views", bytes).err().unwrap();
            assert!(error.starts_with(expected), "{error}");
        }
        let error = read("views", BufReader::new(std::io::repeat(b'1'))).err().unwrap();
        assert!(error.starts_with("views:1: the line is over"), "{error}");
    }
}
