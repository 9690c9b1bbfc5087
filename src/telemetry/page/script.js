// @ts-check
"use strict";

/**
 * @typedef {{transaction: number | null, application: string, statement: string}} Party
 * @typedef {{dependency: "rw" | "wr" | "ww", table: string | null, columns: string[], from: Party, to: Party}} Edge
 * @typedef {{id: string, time: string, database: string, cause: string, committed: boolean, inferred: boolean,
 *   message?: string | null, victim: number | null, edges: Edge[], omitted_edges: number}} Conflict
 * @typedef {{id: string, headline: string, count: number, tables: Record<string, string[]>, applications: string[],
 *   latest: Conflict}} Group
 * @typedef {{mode: string, readiness: string, commits: number, visible_aborts: number, hidden_aborts: number,
 *   anomalies: number, active_transactions: number}} Totals
 * @typedef {{totals: Totals | null, groups: Group[], forgotten: number}} Snapshot
 * @typedef {{seconds: number, totals: Totals, counts: Map<string, number>}} Sample
 * @typedef {{name: string, victim: boolean}} Actor
 * @typedef {{x: number, y: number}} Point
 */

const POLL_MILLISECONDS = 1000;
const SAMPLES_KEPT = 60;
/** A rate is taken over this many polls, so that it does not flicker. */
const RATE_SAMPLES = 5;

/** @type {Sample[]} */
const samples = [];
/** @type {Map<string, {card: Element, count: Element, facts: Element, searchable: string}>} */
const cards = new Map();

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const filter = /** @type {HTMLInputElement} */ (byId("filter"));

/**
 * Children that are strings become text, never markup: they hold users' SQL and names.
 * @param {string} tag An HTML tag, or `svg:` and an SVG one.
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
function make(tag, attributes, ...children) {
  const element = tag.startsWith("svg:")
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
    : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/** @param {number} value */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {(sample: Sample) => number} counter @param {number} at The index of the sample to end at. */
function rate(counter, at = samples.length - 1) {
  const [first, last] = [samples[Math.max(0, at - RATE_SAMPLES)], samples[at]];
  return first === last ? 0 : Math.max(0, counter(last) - counter(first)) / (last.seconds - first.seconds);
}

/** @param {string} label @param {number[]} series @param {boolean} bad */
function tile(label, series, bad) {
  const top = Math.max(...series) || 1;
  const points = series.map((value, at) => `${SAMPLES_KEPT - series.length + at + 1},${1 - value / top}`).join(" ");
  const frame = { viewBox: `1 0 ${SAMPLES_KEPT - 1} 1`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return make(
    "div",
    { class: bad ? "tile bad" : "tile" },
    make("p", { class: "label" }, label),
    make("p", { class: "figure" }, series.length ? number(series[series.length - 1]) : "–"),
    make("svg:svg", frame, make("svg:polyline", { points })),
  );
}

/** @param {Totals} totals */
function showRates(totals) {
  /** @param {"commits" | "visible_aborts" | "hidden_aborts" | "anomalies"} counter */
  const rates = (counter) => samples.map((_, at) => rate((sample) => sample.totals[counter], at)).slice(1);
  byId("rates").replaceChildren(
    tile("Commits a second", rates("commits"), false),
    tile("Aborts seen by clients, a second", rates("visible_aborts"), true),
    totals.mode === "observe"
      ? tile("Anomalies committed, a second", rates("anomalies"), true)
      : tile("Aborts hidden by a retry, a second", rates("hidden_aborts"), false),
    tile("Open transactions", samples.map((sample) => sample.totals.active_transactions), false),
  );
}

/**
 * Names the transactions T1, T2... in the order they appear, and gives the two ends of each edge.
 * @param {Conflict} conflict
 */
function cast(conflict) {
  /** @type {Map<number | string, Actor>} */
  const actors = new Map();
  // The backend's own aborts come without numbers; there the victim is the end of the only edge.
  const actor = (/** @type {Party} */ party, /** @type {"from" | "to"} */ end) => {
    const key = party.transaction ?? (conflict.victim === null ? end : "older");
    const known = actors.get(key) ?? { name: `T${actors.size + 1}`, victim: key === (conflict.victim ?? "to") };
    actors.set(key, known);
    return known;
  };
  const ends = conflict.edges.map((edge) => [actor(edge.from, "from"), actor(edge.to, "to")]);
  return { actors: [...actors.values()], ends };
}

/** @param {Point} from @param {Point} to @param {number} distance @returns {Point} */
function towards(from, to, distance) {
  const share = distance / (Math.hypot(to.x - from.x, to.y - from.y) || 1);
  return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
}

/** @param {Point} from @param {Point} to @param {number} clearance @param {string} kind @param {string} label */
function arrow(from, to, clearance, kind, label) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const middle = { x: from.x + dx / 2, y: from.y + dy / 2 };
  const bend = { x: middle.x + dy * 0.36, y: middle.y - dx * 0.36 };
  const [start, tip] = [towards(from, bend, clearance), towards(to, bend, clearance)];
  const angle = (Math.atan2(tip.y - bend.y, tip.x - bend.x) * 180) / Math.PI;
  const summit = { x: (start.x + 2 * bend.x + tip.x) / 4, y: (start.y + 2 * bend.y + tip.y) / 4 };
  const caption = towards(summit, bend, 13 + (11 * Math.abs(dy)) / (Math.hypot(dx, dy) || 1));
  return make(
    "svg:g",
    { class: `arrow ${kind}` },
    make("svg:path", { d: `M${start.x},${start.y} Q${bend.x},${bend.y} ${tip.x},${tip.y}` }),
    make("svg:polygon", { points: "2,0 -8,-4.5 -8,4.5", transform: `translate(${tip.x},${tip.y}) rotate(${angle})` }),
    make("svg:text", caption, label),
  );
}

/** @param {Conflict} conflict */
function graph(conflict) {
  const { actors, ends } = cast(conflict);
  const radius = Math.min(21, 110 / actors.length);
  const place = (/** @type {Actor} */ actor) => {
    const turn = Math.PI + (2 * Math.PI * actors.indexOf(actor)) / actors.length;
    return { x: 76 * Math.cos(turn), y: 76 * Math.sin(turn) };
  };
  const arrows = conflict.edges.map(({ dependency }, at) =>
    arrow(place(ends[at][0]), place(ends[at][1]), radius + 4, dependency, `${at + 1}. ${dependency}`),
  );
  const circles = actors.map((actor) =>
    make(
      "svg:g",
      { class: actor.victim ? "victim" : "" },
      make("svg:circle", { cx: place(actor).x, cy: place(actor).y, r: radius }),
      make("svg:text", { ...place(actor), "font-size": Math.min(13, radius) }, actor.name),
    ),
  );
  const viewBox = actors.length > 2 ? "-120 -110 240 220" : "-120 -60 240 120";
  const described = ends.map(([from, to]) => `${from.name} before ${to.name}`).join(", ");
  return make("svg:svg", { class: "graph", viewBox, role: "img", "aria-label": described }, ...arrows, ...circles);
}

/** @param {Conflict} conflict */
function steps(conflict) {
  const { actors, ends } = cast(conflict);
  const items = conflict.edges.map((edge, at) => {
    const [from, to] = ends[at].map((actor) => actor.name);
    const columns = edge.columns.length ? ` (${edge.columns.join(", ")})` : "";
    const data = make("strong", {}, (edge.table ?? "some table") + columns);
    const [first, second, ending] = {
      rw: ["read", "wrote", ` without seeing a write by ${to}.`],
      wr: ["wrote", "read", `, which ${to} then read.`],
      ww: ["wrote", "wrote", ` before ${to} did.`],
    }[edge.dependency];
    const statement = (/** @type {string} */ role, /** @type {Party} */ { statement }) =>
      statement ? make("p", { class: "statement" }, make("span", { class: "role" }, role), make("code", {}, statement)) : "";
    const statements = [statement(`${from} ${first}`, edge.from), statement(`${to} ${second}`, edge.to)];
    return make("li", {}, `${from} ${first} `, data, ending, ...statements);
  });
  const victim = actors.find((actor) => actor.victim)?.name;
  const fate = victim ? `${victim} ${conflict.committed ? "would have been refused" : "was aborted"}.` : "";
  const omitted = conflict.omitted_edges ? ` ${conflict.omitted_edges} more dependencies are not shown.` : "";
  return make("div", {}, make("ol", {}, ...items), make("p", { class: "label fate" }, fate + omitted));
}

/** A card is built once, so that text can be selected while its figures change. @param {Group} group */
function newCard(group) {
  const { latest } = group;
  const [count, facts] = [make("p", { class: "count" }), make("span", {})];
  const evidence = latest.inferred ? "inferred for READ COMMITTED" : "seen on snapshots";
  const isUndecided = latest.cause === "summarised" || latest.message?.startsWith("not certain");
  const verdict = isUndecided ? "undecided" : `committed, ${evidence}`;
  const badge = latest.committed ? make("span", { class: "badge" }, verdict) : "";
  const card = make(
    "article",
    {},
    make("div", { class: "heading" }, make("h2", {}, group.headline, badge), count),
    make("p", { class: "facts" }, make("a", { href: `#${encodeURIComponent(group.id)}` }, group.id), facts),
    latest.edges.length ? make("div", { class: "story" }, graph(latest), steps(latest)) : "",
  );
  return { card, count, facts, searchable: "" };
}

/** @param {Snapshot} snapshot */
function showGroups({ groups, forgotten }) {
  const current = new Set(groups.map((group) => group.id));
  for (const [id, { card }] of cards) {
    if (!current.has(id)) {
      card.remove();
      cards.delete(id);
    }
  }
  const list = byId("groups");
  groups.forEach((group, at) => {
    const entry = cards.get(group.id) ?? newCard(group);
    cards.set(group.id, entry);
    const perSecond = samples.length > 1 ? ` · ${number(rate((sample) => sample.counts.get(group.id) ?? 0))}/s` : "";
    entry.count.textContent = counted(group.count, "time") + perSecond;
    const applications = group.applications.length ? ` · from ${group.applications.join(", ")}` : "";
    const last = new Date(group.latest.time).toLocaleString();
    entry.facts.textContent = ` · database ${group.latest.database}${applications} · last at ${last}`;
    entry.searchable = `${entry.card.textContent} ${JSON.stringify(group.tables)}`.toLowerCase();
    if (list.children[at] !== entry.card) list.insertBefore(entry.card, list.children[at] ?? null);
  });
  const total = groups.reduce((sum, group) => sum + group.count, 0);
  const dropped = forgotten ? `; ${number(forgotten)} more are in groups no longer kept` : "";
  byId("tally").textContent = `${counted(total, "conflict")} in ${counted(groups.length, "group")}${dropped}`;
  applyFilter();
}

function applyFilter() {
  const typed = filter.value.trim().toLowerCase();
  // A conflict's id starts with its group's, and people paste the whole DETAIL.
  const wanted = typed.match(/\b([0-9a-f]{10})-[0-9a-f]{8}\b/)?.[1] ?? typed;
  const entries = [...cards.values()];
  entries.forEach(({ card, searchable }) => card.toggleAttribute("hidden", !searchable.includes(wanted)));
  byId("empty").hidden = entries.some(({ searchable }) => searchable.includes(wanted));
  byId("empty").textContent = cards.size ? "No group matches." : "No conflicts so far.";
}

/** @param {string} text @param {boolean} trouble */
function showStatus(text, trouble) {
  Object.assign(byId("status"), { textContent: text, className: trouble ? "trouble" : "" });
}

/** @param {Snapshot} snapshot */
function show(snapshot) {
  const { totals, groups } = snapshot;
  if (totals) {
    const counts = new Map(groups.map((group) => [group.id, group.count]));
    samples.push({ seconds: performance.now() / 1000, totals, counts });
    samples.splice(0, samples.length - SAMPLES_KEPT);
    showStatus(`mode ${totals.mode} · ${totals.readiness.replace("_", " ")}`, totals.readiness !== "ready");
    showRates(totals);
    setTimeout(poll, POLL_MILLISECONDS);
  } else {
    showStatus("from a conflict log", false);
  }
  showGroups(snapshot);
}

async function poll() {
  try {
    show(await (await fetch("conflicts.json")).json());
  } catch {
    showStatus("The proxy does not answer; these are its last figures.", true);
    setTimeout(poll, POLL_MILLISECONDS);
  }
}

function followLink() {
  filter.value = new URLSearchParams(`id=${location.hash.slice(1)}`).get("id") ?? "";
  applyFilter();
}

filter.addEventListener("input", applyFilter);
window.addEventListener("hashchange", followLink);
show(JSON.parse(byId("data").textContent ?? ""));
followLink();
