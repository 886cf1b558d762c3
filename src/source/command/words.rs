//! What to run.

use std::time::Duration;

const SHELL_OPERATORS: [&str; 9] = ["|", "||", "&", "&&", ";", "<", ">", ">>", "2>&1"];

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
        self.program.split([' ', '=', ':']).next().unwrap_or_default()
    }

    /// Splits a line into words as a shell would, and expands nothing.
    pub(crate) fn parse(line: &str, timeout: Option<Duration>) -> Result<Self, &'static str> {
        let words = shlex::split(line).ok_or("a quote is never closed")?;
        // One that is quoted, as in `-F '|'`, is not a word of the line as it was typed.
        let is_bare = |word: &String| line.split_whitespace().any(|typed| typed == word);
        if words.iter().any(|word| SHELL_OPERATORS.contains(&&**word) && is_bare(word)) {
            return Err(
                "there is no shell for |, && or >: run bash -o pipefail -c '...' for those",
            );
        }
        Self::new(words, timeout)
    }

    /// What looks like a password in the arguments. Programs repeat those in their errors.
    pub(super) fn secrets(&self) -> Vec<String> {
        let is_secret = |name: &str| {
            ["pass", "pwd", "secret", "token"].iter().any(|it| name.to_lowercase().contains(it))
        };
        let is_gap = |character: char| character.is_whitespace() || "'\"&;,()".contains(character);
        let pieces = self.arguments.iter().flat_map(|argument| argument.split(is_gap));
        let (mut secrets, mut previous) = (Vec::new(), "");
        for piece in pieces.filter(|piece| !piece.is_empty()) {
            let login = piece.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
            secrets.extend(login.and_then(|(login, _)| Some(login.split_once(':')?.1)));
            secrets
                .extend(piece.rsplit_once('=').filter(|(name, _)| is_secret(name)).map(|it| it.1));
            // As in `--password X`, `password='X'` and SQL's `SECRET 'X'`.
            let names_secret = is_secret(previous) && !previous.trim_end_matches('=').contains('=');
            secrets.extend(names_secret.then_some(piece));
            previous = piece;
        }
        secrets.into_iter().filter(|secret| !secret.is_empty()).map(Into::into).collect()
    }
}
