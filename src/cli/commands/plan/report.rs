//! What `plan` prints.

use serde_json::{Value, json};

use super::estimates::Estimates;
use crate::cli::output::{self, describe};
use crate::cli::show;
use crate::filter::{Layout, Plan};

/// The multiples of the capacity that are projected.
const LOADS: [u32; 3] = [1, 2, 10];

fn keys(plan: &Plan, multiple: u32) -> u64 {
    plan.spec().capacity.saturating_mul(multiple.into())
}

pub(super) fn to_json(plan: &Plan, estimates: &Estimates, command: &str) -> Value {
    let projections = LOADS.map(|multiple| {
        let projection = plan.project(multiple);
        json!({
            "multiple": multiple,
            "keys": keys(plan, multiple),
            "false_positive_rate": projection.false_positive_rate,
            "memory_bytes": projection.memory_bytes,
            "segments": projection.segments,
        })
    });
    json!({
        "spec": describe::spec_json(plan.spec()),
        "generations": plan.generations(),
        "shards": plan.shards(),
        "blocks_per_key": plan.blocks_per_key(),
        "bits_per_key": plan.bits_per_key(),
        "initial_bytes": plan.initial_bytes(),
        "steady_bytes": plan.steady_bytes(),
        "reserved_bytes": plan.reserved_bytes(),
        "rebuild_peak_bytes": plan.rebuild_peak_bytes(),
        "projections": projections,
        "layouts": layouts(plan).map(layout_json).collect::<Value>(),
        "estimates": {
            "server_memory_bytes": estimates.memory_bytes,
            "budget_bytes": estimates.budget_bytes,
            "rebuild_memory_bytes": estimates.rebuild_memory_bytes,
            "disk_bytes": estimates.disk_bytes,
            "log_bytes_per_day": estimates.log_bytes_per_day,
            "cores": estimates.cores(),
            "busy_cores": estimates.busy_cores,
            "requests_per_core": estimates.requests_per_core,
        },
        "create_command": command,
    })
}

/// The same settings in each layout that can hold them.
fn layouts(plan: &Plan) -> impl Iterator<Item = (Layout, Plan)> {
    let in_layout =
        |layout| Some((layout, Plan::new(&plan.spec().clone().with_layout(layout)).ok()?));
    [Layout::Bloom, Layout::Slots].into_iter().filter_map(in_layout)
}

fn layout_json((layout, plan): (Layout, Plan)) -> Value {
    json!({
        "layout": layout.to_string(),
        "reserved_bytes": plan.reserved_bytes(),
        "false_positive_rate": plan.project(1).false_positive_rate,
        "lines_per_lookup": lines_per_lookup(&plan),
    })
}

/// The cache lines that most lookups of an absent key read, at capacity.
fn lines_per_lookup(plan: &Plan) -> u32 {
    if plan.spec().has_slots() { 1 } else { plan.generations() }
}

pub(super) fn to_text(plan: &Plan, estimates: &Estimates, command: &str) -> String {
    let mut fields = describe::spec_fields(plan.spec());
    fields.extend([
        ("generations", plan.generations().to_string()),
        ("bits per key", format!("{:.1}", plan.bits_per_key())),
    ]);
    let peak = match plan.spec().retention {
        Some(_) if !plan.spec().has_slots() => {
            "peak during rotation under bursts; set aside in the budget"
        }
        _ => "set aside in the budget",
    };
    let memory = [
        ("memory now", plan.initial_bytes(), "allocated at creation"),
        ("steady", plan.steady_bytes(), "at capacity, under even traffic"),
        ("reserved", plan.reserved_bytes(), peak),
        ("rebuild peak", plan.rebuild_peak_bytes(), "old and new bits side by side"),
    ];
    let memory = memory.map(|(label, bytes, note)| [label.into(), show::bytes(bytes), note.into()]);

    let loads = LOADS.into_iter().map(|multiple| {
        let projection = plan.project(multiple);
        vec![
            format!("{multiple}x"),
            show::count(keys(plan, multiple)),
            show::rate(projection.false_positive_rate),
            show::bytes(projection.memory_bytes),
            projection.segments.to_string(),
        ]
    });
    let parts = if plan.spec().has_slots() { "TABLES" } else { "SEGMENTS" };
    let loads = output::titled_table(&["LOAD", "KEYS", "RATE", "MEMORY", parts], loads);
    let mut sections = vec![output::fields(fields), output::table(&memory), loads];
    if plan.spec().retention.is_some() {
        let row = |(layout, plan): (Layout, Plan)| {
            let (reserved, rate) = (plan.reserved_bytes(), plan.project(1).false_positive_rate);
            vec![
                layout.to_string(),
                show::bytes(reserved),
                show::rate(rate),
                lines_per_lookup(&plan).to_string(),
            ]
        };
        let titles = ["LAYOUT", "RESERVED", "RATE", "CACHE LINES PER LOOKUP"];
        sections.push(output::titled_table(&titles, layouts(plan).map(row)));
    }
    sections.push(estimates_text(estimates));
    sections.push(format!("To create it:\n  {command}"));
    sections.join("\n\n")
}

fn estimates_text(estimates: &Estimates) -> String {
    let Estimates { load, .. } = estimates;
    let row = |label: &str, figure, note: &str| vec![label.to_owned(), figure, note.into()];
    let budget =
        format!("for one server, which gives filters {}", show::bytes(estimates.budget_bytes));
    let mut rows = vec![
        row("server memory", show::bytes(estimates.memory_bytes), &budget),
        row(
            "with rebuilds",
            show::bytes(estimates.rebuild_memory_bytes),
            "room for the rebuild peak",
        ),
        row("disk", show::bytes(estimates.disk_bytes), "two snapshots and their log"),
    ];
    let kept = "more disk for each day of --log-retention, at one view a call";
    rows.extend(
        estimates.log_bytes_per_day.map(|bytes| row("log a day", show::bytes(bytes), kept)),
    );
    let keys = show::counted(load.candidates, "key");
    rows.push(match (estimates.cores(), estimates.busy_cores, load.requests_per_second) {
        (Some(cores), Some(busy), Some(requests)) => {
            let requests = show::counted(requests, "request");
            let note = format!("about {busy:.1} busy with {requests} of {keys} a second");
            row("cores", show::count(cores), &note)
        }
        _ => {
            // The figure is good to two digits at best.
            let step = 10_u64.pow(estimates.requests_per_core.max(10).ilog10() - 1);
            let requests = show::counted(estimates.requests_per_core / step * step, "request");
            let mut note = format!("for about every {requests} of {keys} a second");
            if let more @ 0.1.. = estimates.insert_cores() {
                note += &format!(", and {more:.1} more for the inserts");
            }
            row("cores", "1".into(), &note)
        }
    });
    output::titled_table(&["ESTIMATES"], rows.into_iter())
}
