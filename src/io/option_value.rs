//! Parsing the values of options. A refusal leaves naming the option to the caller.

pub(crate) fn yes_or_no(value: &str) -> Result<bool, String> {
    match &*value.to_ascii_lowercase() {
        "yes" | "true" => Ok(true),
        "no" | "false" => Ok(false),
        _ => Err("expected yes or no".into()),
    }
}

pub(crate) fn count(value: &str) -> Result<u64, String> {
    value.parse().map_err(|_| "expected a whole number, 0 or more".into())
}
