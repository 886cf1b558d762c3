//! The start of a text file, from which its format is detected.

use memchr::memchr2;

use crate::io::lines::{BUFFER_BYTES, LineError, Lines};
use crate::limits::SAMPLE_ROWS_MAX;

/// A copy of a file's first whole lines, from the first that is not blank.
pub(super) struct Head {
    pub(super) text: Vec<u8>,
    /// The number of its first line in the file.
    pub(super) first_number: u64,
}

impl Head {
    /// Consumes only blank lines. It is `None` if the file has nothing else.
    pub(super) fn peek(lines: &mut Lines) -> Result<Option<Self>, LineError> {
        match lines.advance_to_text() {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            // JSON needs no line breaks. Any other reader meets the error again.
            Err(LineError::TooLong { line })
                if matches!(lines.unended().trim_ascii_start(), [b'{' | b'[', ..]) =>
            {
                let text = lines.unended().iter().take(BUFFER_BYTES).copied().collect();
                return Ok(Some(Self { text, first_number: line }));
            }
            Err(error) => return Err(error),
        }
        let first_number = lines.number();
        Ok(Some(Self { text: lines.step_back_and_peek()?.to_vec(), first_number }))
    }

    pub(super) fn lines(&self) -> Lines {
        Lines::in_memory(self.text.clone(), self.first_number - 1)
    }

    /// Whether at least half of the first lines that are not blank pass the test.
    pub(super) fn most_lines(&self, test: impl Fn(&[u8]) -> bool) -> bool {
        let (mut lines, mut seen, mut passed) = (self.lines(), 0, 0);
        while seen < SAMPLE_ROWS_MAX && matches!(lines.advance_to_text(), Ok(true)) {
            seen += 1;
            passed += usize::from(test(lines.line().trim_ascii()));
        }
        2 * passed >= seen.max(1)
    }

    pub(super) fn first_line(&self) -> &[u8] {
        &self.text[..memchr2(b'\n', b'\r', &self.text).unwrap_or(self.text.len())]
    }
}
