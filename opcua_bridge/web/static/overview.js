// The first view: what is wrong, and then the health of each part.

/** @import { Place } from "./place.js" */
/** @import { Problem } from "./problems.js" */
/** @import { Client, Mqtt, Status, Storage, View } from "./types.js" */

import { el, show } from "./dom.js";
import { byteSize, grouped } from "./format.js";
import { figure, linesTable } from "./lines.js";
import { bar, muted, note, pill, table } from "./parts.js";
import { link } from "./place.js";
import { problemsOf } from "./problems.js";

const MOST_STATIONS_NAMED = 6;
const CLIENT_COLUMNS = {
  Application: "",
  Address: "",
  User: "",
  Security: "wide-only",
  Items: "right",
};

/**
 * @param {Place} place Its `at` names the card to scroll to.
 * @returns {View}
 */
export function overview(place) {
  const root = el("div");
  let target = place.query.get("at");

  /** @param {Status} status */
  function update(status) {
    show(
      root,
      problemsCard(problemsOf(status)),
      el("div", { class: "tiles" }, tiles(status)),
      el("section", {}, bar(el("h2", {}, "Lines")), linesTable(status.lines)),
      status.mqtt && mqttCard(status.mqtt),
      status.storage && storageCard(status.storage),
      status.clients && clientsCard(status.clients),
    );
    if (target) document.getElementById(target)?.scrollIntoView();
    target = null;
  }

  return { title: "Overview", root, update };
}

/** @param {Problem[]} problems */
function problemsCard(problems) {
  const verdict = problems.length ? pill("bad", String(problems.length)) : pill("good", "None");
  return el(
    "section",
    { id: "problems" },
    bar(el("h2", {}, "Problems"), verdict),
    problems.map(problemRow),
  );
}

/** @param {Problem} problem */
function problemRow({ tone, title, href, advice, stations = [] }) {
  const named = stations.slice(0, MOST_STATIONS_NAMED);
  const others = stations.length - named.length;
  const links = named.map(({ name }) => el("a", { href: link("station", name) }, name));
  if (others) links.push(el("a", { href }, `and ${others} more`));
  return el(
    "div",
    { class: `problem edge-${tone}` },
    el("a", { class: `strong ${tone}`, href }, title),
    el("p", {}, withCode(advice)),
    links.length > 0 && el("p", { class: "names" }, links),
  );
}

/**
 * Set what stands between backticks as code.
 * @param {string} text
 */
function withCode(text) {
  return text.split("`").map((part, index) => (index % 2 === 1 ? el("code", {}, part) : part));
}

/** @param {Status} status */
function tiles({ lines, alarms, clients }) {
  const stations = lines.flatMap((line) => line.stations).filter((station) => station.enabled);
  const offline = stations.filter((station) => !station.connected).length;
  /** @type {(kind: string, selection: string) => string} */
  const only = (kind, selection) => link(kind, "", { show: selection });
  return [
    tile(stations.length - offline, "Stations connected", only("stations", "connected"), "good"),
    tile(offline, "Stations offline", only("stations", "offline"), "bad"),
    alarms && tile(alarms.active, "Active alarms", only("alarms", "active"), "bad"),
    alarms &&
      tile(alarms.unacknowledged, "Unacknowledged", only("alarms", "unacknowledged"), "warn"),
    clients && tile(clients.length, "OPC UA clients", link("overview", "", { at: "clients" }), ""),
  ];
}

/**
 * @param {number} count
 * @param {string} label
 * @param {string} href
 * @param {string} tone for a count above 0
 */
function tile(count, label, href, tone) {
  const number = el("b", { class: count ? tone : "muted" }, grouped(count));
  return el("a", { class: "tile", href }, number, " ", muted(label));
}

/** @param {Mqtt} mqtt */
function mqttCard({ connected, broker, published, backlog, dropped }) {
  const head = bar(
    el("h2", {}, "MQTT"),
    connected ? pill("good", "Connected") : pill("bad", "Not connected"),
    muted(broker),
    el("span", { class: "push" }),
    figure("Published", grouped(published)),
    figure("Backlog", el("span", { class: backlog ? "warn" : "" }, grouped(backlog))),
    figure("Dropped", el("span", { class: dropped ? "bad" : "" }, grouped(dropped))),
  );
  return el("section", { id: "mqtt" }, head);
}

/** @param {Storage} storage */
function storageCard({ ok, files, free_bytes, last_error }) {
  const head = bar(
    el("h2", {}, "Storage"),
    ok ? pill("good", "Working") : pill("bad", "Fault"),
    Object.entries(files).map(([name, works]) =>
      el("span", { class: works ? "muted" : "bad" }, name),
    ),
    el("span", { class: "push" }),
    figure("Free", byteSize(free_bytes)),
  );
  return el("section", { id: "storage" }, head, last_error && note(`Last error: ${last_error}`));
}

/** @param {Client[]} clients */
function clientsCard(clients) {
  const rows = clients.map(({ application, address, user, security, items }) => {
    return [application, address, user, security, grouped(items)];
  });
  return el(
    "section",
    { id: "clients" },
    bar(el("h2", {}, "OPC UA clients")),
    rows.length ? table(CLIENT_COLUMNS, rows) : note("None is connected."),
  );
}
