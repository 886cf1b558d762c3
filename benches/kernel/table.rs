//! Markdown output.

pub(crate) fn start(caption: &str, columns: &[&str]) {
    println!("\n{caption}\n");
    row(columns);
    row(&vec!["---"; columns.len()]);
}

pub(crate) fn row(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

pub(crate) fn figure(value: f64) -> String {
    format!("{value:.1}")
}

pub(crate) fn ratio(value: f64) -> String {
    format!("{value:.2}x")
}

pub(crate) fn percent(rate: f64) -> String {
    format!("{:.2}%", 100.0 * rate)
}

pub(crate) fn bits_per_key(bytes: u64, keys: u64) -> String {
    figure((bytes * 8) as f64 / keys as f64)
}

pub(crate) fn keys(count: u64) -> String {
    match count {
        1_000_000.. => format!("{} million keys", count / 1_000_000),
        _ => format!("{} thousand keys", count / 1000),
    }
}
