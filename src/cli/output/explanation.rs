//! Why a key answers as it does, in words and as JSON.

use serde_json::{Value, json};

use crate::cli::show;
use crate::filter::{Explanation, Match};

pub(super) fn text(explanation: &Explanation) -> String {
    let Explanation { maybe_present, ref matches, is_removed, is_forgotten, .. } = *explanation;
    let mut parts = Vec::new();
    if is_forgotten {
        parts.push("its scope was forgotten, so only what was added since then counts".into());
    }
    if is_removed {
        parts.push("it was removed, and has not been added since".into());
    } else if maybe_present {
        if !matches.is_empty() || explanation.layers.is_empty() {
            parts.push(matched(matches));
        }
        let layer = |layer| format!("it matches a layer from Redis, which {}", expiry(layer));
        parts.extend(explanation.layers.iter().map(layer));
        let rate = show::rate(explanation.false_positive_rate);
        parts.push(format!("a key that was never added has a chance of {rate} to match falsely"));
    } else {
        let since = if is_forgotten { "has not been added since" } else { "was never added" };
        parts.push(format!("nothing matches: it {since}, or has expired or been cleared"));
    }
    let cut_off = explanation.cut_off.map(show::time);
    parts.extend(cut_off.map(|time| format!("its events up to {time} are skipped")));
    parts.join("; ")
}

/// Of several generations it names the newest, since that decides how long the key stays.
fn matched(matches: &[Match]) -> String {
    let Some(newest) = matches.last() else { return "it matches".into() };
    let expiry = expiry(newest);
    match (newest.generation_end.map(show::time), matches.len()) {
        (None, _) => format!("it matches, and {expiry}"),
        (Some(end), 1) => format!("it matches the generation up to {end}, which {expiry}"),
        (Some(end), count) => {
            format!("it matches {count} generations, the newest up to {end}, which {expiry}")
        }
    }
}

fn expiry(found: &Match) -> String {
    let time = found.expires_at.map(show::time);
    time.map_or("never expires".into(), |time| format!("expires at {time}"))
}

pub(super) fn json(filter: &str, explanation: &Explanation) -> Value {
    let matches = explanation.matches.iter().map(|found| {
        json!({
            "generation_end": found.generation_end.map(show::time),
            "expires_at": found.expires_at.map(show::time),
        })
    });
    let layers = explanation
        .layers
        .iter()
        .map(|layer| json!({ "expires_at": layer.expires_at.map(show::time) }));
    json!({
        "filter": filter,
        "maybe_present": explanation.maybe_present,
        "matches": matches.collect::<Vec<_>>(),
        "layers": layers.collect::<Vec<_>>(),
        "false_positive_rate": explanation.false_positive_rate,
        "removed": explanation.is_removed,
        "forgotten": explanation.is_forgotten,
        "cut_off": explanation.cut_off.map(show::time),
    })
}
