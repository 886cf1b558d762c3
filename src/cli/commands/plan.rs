//! `bloomgate plan`.

use serde_json::{Value, json};

use super::{Error, Global, describe, output, show};
use crate::cli::args::spec_flags::SpecFlags;
use crate::filter::{Layout, Plan};

/// The multiples of the capacity that are projected.
const LOADS: [u32; 3] = [1, 2, 10];

pub(crate) fn run(flags: &SpecFlags, global: &Global) -> Result<(), Error> {
    let plan = Plan::new(&flags.spec()?)?;
    global.print(&to_json(&plan), &to_text(&plan))
}

fn keys(plan: &Plan, multiple: u32) -> u64 {
    plan.spec().capacity.saturating_mul(multiple.into())
}

fn to_json(plan: &Plan) -> Value {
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

fn to_text(plan: &Plan) -> String {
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
    sections.join("\n\n")
}
