// What is wrong: the list at the top of the page, and the lines on a filter's card.

import { ago, badge, clock, disclosure, duration, element, exact, muted } from "./show.js";

/** When a problem began and, for a series of events, when the last one was. */
function timing({ since, last }, now) {
  const began = `since ${clock(since, now)} (${duration(now - since)})`;
  const text = last > since + 1 ? `${began}, latest ${ago(last, now)}` : began;
  return element("time", { class: "muted", datetime: new Date(1000 * since).toISOString() }, text);
}

const sentence = (text) => (/[.?]$/.test(text) ? text : `${text}.`);

function row(problem, now) {
  const { kind, alert, severity, title, filter, reason } = problem;
  const name = filter && element("button", { class: "link", "data-find": filter }, filter);
  return element(
    "div",
    { class: "problem", "data-problem": kind, "data-alert": alert ?? "" },
    badge(severity, title),
    element("p", {}, name, name && ": ", sentence(reason)),
    timing(problem, now),
  );
}

/** The worst problem of each kind, with the others of that kind behind a button. */
export function problemList(kinds, now) {
  return kinds.map(({ count, worst: [first, ...others] }) => {
    const unlisted = count - 1 - others.length;
    const rest = () => [
      ...others.map((problem) => row(problem, now)),
      unlisted > 0 && muted(`${exact(unlisted)} more. Each filter’s card has its own.`),
    ];
    const label = `${exact(count - 1)} more like this`;
    return element("li", {}, row(first, now), count > 1 && disclosure(`problems ${first.kind}`, label, rest));
  });
}

export const problemNote = (problem, now) =>
  element(
    "p",
    { class: `note ${problem.severity}` },
    element("b", {}, `${problem.title}: `),
    `${sentence(problem.reason)} `,
    timing(problem, now),
  );
