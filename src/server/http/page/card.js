// One filter's card.

import { problemNote } from "./problems.js";
import { across, ago, badge, bar, bytes, count, disclosure, duration, element, exact, muted, percent, rate, trend, when } from "./show.js";

/** Fewer false positives than this bound a rate, but do not give it. */
const EVIDENCE = 10;
/** Where the target stands on a rate's bar. */
const TARGET_AT = 0.6;
const PICTURE_HEIGHT = 56;

/** `traffic` is the filter's keys a second, by reading. */
export function card(filter, traffic, { time: now, not_ready: notReady }) {
  const { name, spec, stats, problems, unavailable } = filter;
  const parts = [
    stats && part(spec.retention ? "Generations" : "Keys", ...fill(filter, now)),
    stats && part(`False positives, against a target of ${rate(spec.target)}`, ...rates(filter)),
    !unavailable && part("Traffic", ...keysPerSecond(traffic)),
    part("Schedule", schedule(filter, now)),
  ];
  return element(
    "article",
    { class: "card", "data-filter": name },
    element("div", { class: "title" }, element("h3", {}, name), badges(filter, notReady), spec && muted(settings(filter))),
    problems.map((problem) => problemNote(problem, now)),
    element("div", { class: "parts" }, parts),
  );
}

const part = (title, ...children) => element("section", {}, element("h4", {}, title), ...children);

const facts = (rows) =>
  element("dl", {}, rows.filter(Boolean).map(([term, value]) =>
    element("div", {}, element("dt", {}, term), element("dd", {}, value))));

function badges({ problems, rebuild }, notReady) {
  const all = problems.map(({ severity, title }) => badge(severity, title));
  if (all.length === 0) all.push(notReady ? badge("", "Server not ready") : badge("good", "Ready"));
  if (rebuild.running) all.push(badge("busy", "Rebuilding"));
  return all;
}

function settings({ spec, memory_bytes: memory }) {
  const kept = spec.retention ? `kept ${duration(spec.retention)}` : "kept for ever";
  return [`capacity ${count(spec.capacity)}`, kept, spec.layout === "slots" && "slots", spec.no_grow && "no growth", bytes(memory)].filter(Boolean).join(" · ");
}

function fill({ name, spec, stats }, now) {
  const { keys, provisioned_keys: room } = stats;
  const text = `${count(keys)} keys, ${percent(keys / room)} of the ${count(room)} it is sized for`;
  const picture = (height, shapes) => element("svg", { class: "generations", height, role: "img", "aria-label": text }, shapes);
  const ends = (left, right) => element("div", { class: "ends" }, muted(left), muted(right));
  if (!spec.retention) {
    const most = Math.max(keys, room);
    const bars = [bar("track", 1, 22), keys > room && bar("over", 1, 22), bar("fill", Math.min(keys, room) / most, 22)];
    return [picture(22, bars), ends("0", count(most)), muted(text)];
  }
  const generations = inWindow(spec, stats, now);
  const most = Math.max(1, ...generations.flatMap((generation) => [generation.keys, generation.capacity]));
  const columns = generations.map((generation, index) => column(generation, index, generations.length, most));
  const table = disclosure(`generations ${name}`, "Figures by generation", () => generationTable(generations, stats.column_span, now));
  return [picture(PICTURE_HEIGHT, columns), ends(`${duration(spec.retention)} ago`, "now"), muted(text), table];
}

/** Oldest first, with an empty one for each span of the window that had no keys. */
function inWindow({ retention }, { generations, column_span: period, column_end: next }, now) {
  const byAge = new Map();
  for (let age = Math.ceil(retention / period); age >= 0; age--) {
    byAge.set(age, { keys: 0, capacity: 0, keys_past_capacity: 0, segments: 0 });
  }
  for (const generation of generations) {
    const age = Math.round((next - generation.end) / period);
    // Figures that were read a while ago may include a generation that has left since.
    if (byAge.has(age) || (generation.keys > 0 && generation.expires > now)) byAge.set(age, generation);
  }
  return [...byAge].sort(([a], [b]) => b - a).map(([age, generation]) => ({ ...generation, age }));
}

/** The picture's figures, newest first. */
function generationTable(generations, period, now) {
  const row = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  const rows = generations.filter(({ segments }) => segments > 0).reverse().map(({ end, keys, capacity, segments, expires }) =>
    row("td", [duration(now - end + period), exact(keys), count(capacity), exact(segments), duration(expires - now)]));
  return element("table", {}, row("th", ["Age", "Keys", "Room", "Segments", "Leaves in"]), rows);
}

function column({ keys, capacity, keys_past_capacity: past, age }, index, columns, most) {
  const block = (kind, amount) => {
    const height = Math.max((PICTURE_HEIGHT * amount) / most, 2);
    const [x, width] = [across(index / (columns - 0.12)), across(0.88 / (columns - 0.12))];
    return element("rect", { class: kind, x, width, y: PICTURE_HEIGHT - height, height, rx: 2 });
  };
  return element(
    "g",
    {},
    element("title", {}, `${exact(keys)} keys, with room for ${exact(capacity)}`),
    block("track", capacity),
    keys > past && block(age > 0 ? "fill past" : "fill", keys - past),
    past > 0 && raised(block("over", past), (PICTURE_HEIGHT * (keys - past)) / most),
  );
}

const raised = (shape, by) => element("g", { transform: `translate(0 ${-by})` }, shape);

function rates({ spec: { target }, stats, sampled, reported }) {
  const [share, x] = [(value) => (TARGET_AT * value) / target, across(TARGET_AT)];
  const row = (label, text, shape) => [
    element("span", {}, label),
    element("svg", { height: 8, "aria-hidden": true }, bar("track", 1, 8), shape, element("line", { class: "mark", x1: x, x2: x, y1: -3, y2: 11 })),
    element("span", { "data-rate": label }, text),
  ];
  // Far below the target, more zeros would say nothing more.
  const least = Math.min(target / 10, 1e-6);
  const shown = (value) => (value > 0 && value < least ? `< ${rate(least)}` : rate(value));
  const known = (label, value, isOver) => row(label, shown(value), bar(isOver ? "over" : "fill", share(value), 8));
  const measured = (label, { keys, false_positives: found, lower, upper }, nothing) => {
    if (keys === 0) return row(label, nothing);
    // A bar past the target would read as a finding.
    if (found < EVIDENCE) return row(label, `< ${rate(upper)}`, upper < target && bar("fill doubt", share(upper), 8));
    return known(label, found / keys, lower > target);
  };
  const evidence = ({ keys, false_positives: found }, verb) => keys > 0 && `${count(found)} of ${count(keys)} ${verb}`;
  return [
    element(
      "div",
      { class: "rates" },
      known("Estimated", stats.estimated, stats.estimated > target),
      measured("Sampled", sampled, "not yet"),
      measured("Reported", reported, "no reports"),
    ),
    muted([evidence(sampled, "sampled"), evidence(reported, "reported")].filter(Boolean).join(" · ")),
  ];
}

function keysPerSecond(traffic) {
  const { checked, maybes } = traffic.at(-1) ?? {};
  const counter = (label, name) =>
    element("div", { "data-trend": name }, facts([[label, count(traffic.at(-1)?.[name])]]), trend(traffic.map((reading) => reading[name]), 16));
  return [counter("Checked/s", "checked"), facts([["“Maybe”", percent(maybes / checked)]]), counter("Inserted/s", "inserted")];
}

function schedule({ stats, erasure, rebuild: { running, last_success: last, failed_at: failedAt, failures, next } }, now) {
  return facts([
    stats && ["Next rotation", stats.next_rotation ? when(Math.max(stats.next_rotation, now), now) : "never"],
    running
      ? ["Rebuilding", `${count(running.rows)} rows in ${duration(running.seconds)}`]
      : ["Next rebuild", next ? (next < now ? "due" : when(next, now)) : "none set"],
    (last || failures > 0) && ["Last good rebuild", last ? ago(last.began + last.seconds, now) : "never"],
    failedAt && ["Last failed rebuild", ago(failedAt, now)],
    failures > 0 && ["Failed rebuilds", exact(failures)],
    stats?.removed_keys > 0 && ["Removed keys", exact(stats.removed_keys)],
    stats?.forgotten_scopes > 0 && ["Forgotten scopes", exact(stats.forgotten_scopes)],
    erasure && ["Forgotten data", erasure.needs ? `needs ${erasure.needs}` : `gone ${when(erasure.by, now)}`],
  ]);
}
