//! The message for a command line that cannot be parsed.

use clap::error::{ContextKind, ErrorKind};

/// What other tools call adding only what is new.
const ONLY_NEW_FLAGS: [&str; 7] =
    ["--only-new", "--new", "--new-only", "--if-absent", "--nx", "--unique", "--dedup"];

/// clap's message as one line. `command` is the subcommand, if parsing got that far.
pub(crate) fn explain(error: &clap::Error, command: Option<&str>) -> String {
    let advice = error
        .get(ContextKind::InvalidArg)
        .filter(|_| error.kind() == ErrorKind::UnknownArgument)
        .and_then(|argument| advise(command?, &argument.to_string()));
    // clap's tip is to put the argument after `--`, which would make a key of a mistyped flag.
    let is_kept = |line: &&str| {
        !line.starts_with("tip: to pass") && (advice.is_none() || !line.starts_with("tip:"))
    };
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let parts: Vec<_> = paragraphs
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.lines().map(str::trim).filter(is_kept).collect::<Vec<_>>().join(" "))
        .filter(|part| !part.is_empty())
        .chain(advice.map(Into::into))
        .collect();
    format!("{} (see --help)", parts.join("; "))
}

/// What does the job that an unexpected argument was probably meant for.
fn advise(command: &str, argument: &str) -> Option<&'static str> {
    Some(match (command, argument) {
        ("add", flag) if ONLY_NEW_FLAGS.contains(&flag) => {
            "`bloomgate dedup NAME` adds the lines of standard input, and prints those that are new"
        }
        ("add", "--from" | "--file") => "`bloomgate import NAME FILE` adds what a file holds",
        ("dedup", _) if !argument.starts_with('-') || matches!(argument, "--from" | "--file") => {
            "dedup reads standard input, as in `bloomgate dedup NAME < FILE`"
        }
        _ if argument.starts_with('-') && !argument.starts_with("--") => {
            "there are no one-letter flags but -h. A flag's value that starts with '-' is written \
             --FLAG=VALUE, and an item or a name that does goes after '--'"
        }
        _ => return None,
    })
}
