
// The search for a unit. Its data is unpacked when first asked for.
const MOST_MATCHES = 24;
const search = document.getElementById("unit-search");
const answer = document.getElementById("unit-answer");
const ACTIONS = { failure: "Failure", preventive: "Planned work", overhaul: "Overhaul", replace: "Replace the part",
  replace_all: "Replace all parts", replace_unit: "Replace the unit" };
let unpacked;

async function unpack() {
  const bytes = Uint8Array.from(atob(search.dataset.units), (letter) => letter.charCodeAt(0));
  const fleet = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
  for (const name of ["service", "jobs", "risk", "history"]) {
    let unit = 0;
    fleet[name].unit = fleet[name].unit.map((step) => (unit += step));
  }
  return { ...fleet, lowered: fleet.ids.map((id) => id.toLowerCase()) };
}

function rowsOf(columns, unit) {
  const rows = [];
  for (let row = columns.unit.indexOf(unit); columns.unit[row] === unit; row++) {
    rows.push(Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values[row]])));
  }
  return rows;
}

const number = (value) => value.toLocaleString("en", Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
const chance = (share) => (share > 0.99 ? "over 99%" : share < 0.001 ? "under 0.1%" : `${Number((100 * share).toPrecision(2))}%`);
const action = (name) => ACTIONS[name] ?? name;

// A column is a heading, a field and how to show it. One that is empty in every row is left out.
function unitTable(title, rows, columns, nothing) {
  if (!rows.length) return element("div", { className: "table" }, element("h3", {}, title), element("p", { className: "quiet" }, nothing));
  const used = columns.filter(([, field]) => rows.some((row) => row[field] != null));
  const style = (field) => (field === "reason" ? "prose" : rows.some((row) => typeof row[field] === "number") ? "number" : "");
  const styles = used.map(([, field]) => style(field));
  const cells = (row) => used.map(([, field, show = String], place) => element("td", { className: styles[place] }, row[field] == null ? "–" : show(row[field])));
  const headings = used.map(([heading], place) => element("th", { scope: "col", className: styles[place] }, heading));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...rows.map((row) => element("tr", {}, ...cells(row)))));
  const block = element("div", { className: "table" }, element("div", { className: "caption" }, element("h3", {}, title)), element("div", { className: "scroll" }, table));
  enliven(block);
  return block;
}

function timeline(start, history, jobs) {
  const marks = [
    ...history.map((row) => [row.date, row.action === "failure" ? "failure" : "planned", [action(row.action), row.mode, row.component]]),
    ...jobs.map((row) => [row.due_date, "next", [`Due: ${action(row.action).toLowerCase()}`, row.component]]),
  ].filter(([day]) => day);
  if (!marks.length) return "";
  const days = [start, search.dataset.today, ...marks.map(([day]) => day)].filter(Boolean).sort();
  const [first, last] = [days[0], days.at(-1)].map(Date.parse);
  const placed = (className, day, words) => {
    const mark = element("i", { className });
    Object.assign(mark.dataset, { when: day, tip: words.filter(Boolean).join(", ") });
    mark.style.left = `${(100 * (Date.parse(day) - first)) / (last - first || 1)}%`;
    return mark;
  };
  const key = (className, name) => element("span", {}, element("i", { className }), name);
  return element("div", { className: "timeline" },
    element("div", { className: "line" }, placed("today", search.dataset.today, ["The date of this report"]), ...marks.map(([day, kind, words]) => placed(kind, day, words))),
    element("div", { className: "ends" }, element("span", {}, days[0]), element("span", {}, days.at(-1))),
    element("div", { className: "key" }, key("failure", "Failure"), key("planned", "Planned work"), key("next", "Due")));
}

function unitCard(fleet, unit) {
  const [service, jobs, risk, history] = ["service", "jobs", "risk", "history"].map((name) => rowsOf(fleet[name], unit));
  const money = (amount) => (amount < 0 ? "−" : "") + fleet.currency + (Math.abs(amount) < 100 && amount % 1 ? Math.abs(amount).toFixed(2) : number(Math.abs(amount)));
  const facts = new Set(service.flatMap((row) => [
    row.in_service_date && `In service since ${row.in_service_date}`,
    row.retired_date && `Retired on ${row.retired_date}`,
    row.quantity > 1 && `A batch of ${number(row.quantity)}`,
    ...Object.entries(row).map(([name, value]) => name.startsWith("attr:") && value != null && `${name.slice(5)}: ${value}`),
  ]).filter(Boolean));
  const earlier = history.at(-1)?.earlier ?? 0;
  for (const row of history) if (row.quantity === 1) row.quantity = null;
  return element("div", { className: "card" },
    element("h3", { className: "name" }, fleet.ids[unit]),
    element("p", { className: "quiet" }, [...facts].join(" · ")),
    timeline(earlier ? null : service[0]?.in_service_date, history, jobs),
    unitTable("Next jobs", jobs, [["Due", "due_date"], ["Work", "action", action], ["Part", "component"], ["Position", "position"], ["Policy", "policy"],
      ["Depot", "depot"], ["Status", "status"], ["Planned cost", "planned_cost", money], ["Why", "reason"]], "No job is scheduled."),
    unitTable("Risk, with no planned work", risk, [["Forecast", "forecast"], ["Group", "group"], ["Until", "until"], ["Probability of a failure", "failure_probability", chance],
      ["Expected failures", "expected_events", number], ["Against the average unit", "relative", (times) => `× ${number(times)}`]], "It is in no forecast."),
    unitTable(earlier ? `History: the latest ${history.length} of ${number(history.length + earlier)} events` : "History", history,
      [["Date", "date"], ["Age", "age", number], ["Scale", "scale"], ["Event", "action", action], ["Mode", "mode"], ["Part", "component"], ["Position", "position"],
        ["Quantity", "quantity", number], ["Cost", "cost", money], ["Downtime, hours", "downtime_hours", number]], "The models count no failure or planned work for it."));
}

async function findUnit() {
  let fleet;
  try {
    fleet = await (unpacked ??= unpack());
  } catch {
    return answer.replaceChildren(element("p", { className: "warn" }, "This browser is too old for the search."));
  }
  const wanted = search.value.trim().toLowerCase();
  if (!wanted) return answer.replaceChildren();
  const matches = fleet.lowered.flatMap((id, unit) => (id.includes(wanted) ? [unit] : []));
  const alike = matches.filter((unit) => fleet.lowered[unit].trim() === wanted);
  const whole = search.dataset.whole === "true";
  // Where units are left out, a lone partial match may be standing in for the unit that was meant.
  const chosen = alike.find((unit) => fleet.ids[unit] === search.value) ?? (alike.length === 1 ? alike[0] : whole && matches.length === 1 ? matches[0] : null);
  const others = matches.filter((unit) => unit !== chosen);
  const parts = chosen === null ? [] : [unitCard(fleet, chosen)];
  if (others.length) {
    const choice = (unit) => element("button", { type: "button", onclick: () => openUnit(fleet.ids[unit]) }, fleet.ids[unit]);
    const more = others.length > MOST_MATCHES ? [` and ${number(others.length - MOST_MATCHES)} more`] : [];
    parts.push(element("p", { className: "matches" }, chosen === null ? "" : "Also: ", ...others.slice(0, MOST_MATCHES).map(choice), ...more));
  }
  if (!matches.length) parts.push(element("p", {}, whole ? "No unit has that in its id." : "No unit in this search has that in its id. It may be one of those left out."));
  answer.replaceChildren(...parts);
}

function openUnit(id) {
  search.value = id;
  findUnit().then(() => document.getElementById("units").scrollIntoView());
}

if (search) {
  search.addEventListener("input", findUnit);
  for (const cell of document.querySelectorAll("td.unit")) {
    const id = cell.textContent;
    if (id !== "–") cell.replaceChildren(element("button", { type: "button", onclick: () => openUnit(id) }, id));
  }
}
