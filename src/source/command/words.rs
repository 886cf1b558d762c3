//! What to run.

use std::time::Duration;

/// A program and its arguments. No shell sees them.
#[derive(Clone, PartialEq)]
pub(crate) struct Command {
    pub(in crate::source) program: String,
    /// They may hold a password, so no message has them.
    pub(in crate::source) arguments: Vec<String>,
    pub(in crate::source) timeout: Duration,
}

impl Command {
    const TIMEOUT_DEFAULT: Duration = Duration::from_secs(3_600);

    pub(crate) fn new(words: Vec<String>, timeout: Option<Duration>) -> Result<Self, &'static str> {
        let mut words = words.into_iter();
        let program = words.next().filter(|it| !it.is_empty()).ok_or("it names no program")?;
        Ok(Self {
            program,
            arguments: words.collect(),
            timeout: timeout.unwrap_or(Self::TIMEOUT_DEFAULT),
        })
    }

    /// For messages. A whole line that was given as one word may have a password in it.
    pub(in crate::source) fn name(&self) -> &str {
        self.program.split([' ', '=']).next().unwrap_or_default()
    }

    /// Splits a line into words as a shell would, and expands nothing.
    pub(crate) fn parse(line: &str, timeout: Option<Duration>) -> Result<Self, &'static str> {
        Self::new(shlex::split(line).ok_or("a quote is never closed")?, timeout)
    }
}
