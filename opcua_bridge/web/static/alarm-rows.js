// What the list of alarms and their history have in common: the filters, and the rows.

/** @import { Alarm, Status } from "./types.js" */

import { el, show } from "./dom.js";
import { dateTime } from "./format.js";
import { bar, muted, pill, qualityPill, searchBox, tabs } from "./parts.js";
import { link } from "./place.js";

/** @param {"Now" | "History"} tab */
export function alarmsHead(tab) {
  const links = { Now: link("alarms"), History: link("alarm-history") };
  return el("section", {}, bar(el("h2", {}, "Alarms"), tabs(links, tab)));
}

/** The search and the choice of a station. */
export class AlarmFilters {
  #station;

  /**
   * @param {URLSearchParams} query
   * @param {() => void} changed
   */
  constructor(query, changed) {
    this.#station = query.get("station") ?? "";
    this.search = searchBox("Search alarms", query.get("q") ?? "", changed);
    this.stations = el("select", { "aria-label": "Station" });
    this.stations.onchange = () => {
      this.#station = this.stations.value;
      changed();
    };
  }

  get query() {
    return { q: this.search.value, station: this.#station };
  }

  /** @param {Status} status */
  offerStations({ lines }) {
    const names = new Set(lines.flatMap((line) => line.stations).map((station) => station.name));
    if (this.#station) names.add(this.#station);
    const options = [...names].map((name) => el("option", { value: name }, name));
    show(this.stations, el("option", { value: "" }, "All stations"), options);
    if (this.stations.value !== this.#station) this.stations.value = this.#station;
  }
}

/** @param {string} timeHeading */
export function alarmHeadings(timeHeading) {
  const headings = ["State", timeHeading, "Message and tag", "Value and limit"];
  const cells = headings.map((heading) => el("span", {}, heading));
  return el("div", { class: "row alarm-row headings", "aria-hidden": "true" }, cells);
}

/**
 * @param {Alarm} alarm
 * @param {number} time
 * @param {HTMLElement | false} [action]
 */
export function alarmRow(alarm, time, action = false) {
  const needsAttention = alarm.enabled && !alarm.acknowledged;
  const edge = alarm.active ? "edge-bad" : "edge-warn";
  const key = `${alarm.name} ${alarm.since}`;
  return el(
    "div",
    { class: `row alarm-row ${needsAttention ? edge : ""}`, role: "listitem", "data-key": key },
    el("span", { class: "state" }, stateOf(alarm)),
    el(
      "span",
      { class: "time muted" },
      time ? dateTime(time) : "–",
      el("small", {}, `Severity ${alarm.severity}`),
    ),
    el("span", { class: "message" }, messageOf(alarm)),
    el("span", { class: "values" }, valuesOf(alarm)),
    el("span", { class: "actions" }, action),
  );
}

/** @param {Alarm} alarm */
function stateOf({ enabled, active, acknowledged, since }) {
  if (!enabled) return [pill("warn", "Disabled")];
  if (!since) return [pill("muted", "Inactive")];
  let state = pill("bad", "Active");
  if (!active) state = pill(acknowledged ? "muted" : "warn", "Cleared");
  const kind = acknowledged ? "muted" : "strong";
  return [state, el("small", { class: kind }, acknowledged ? "Acknowledged" : "Unacknowledged")];
}

/**
 * The tag's name is a link. It stands under the message, unless the message begins with it.
 * @param {Alarm} alarm
 */
function messageOf({ name, station, tag, message, comment, user }) {
  const source = tag ? `${station}.${tag}` : name;
  const sourceLink = el("a", { href: link("station", station, { q: tag ?? "" }) }, source);
  const parts = message.startsWith(`${source} `)
    ? [sourceLink, message.slice(source.length)]
    : [message, el("small", {}, sourceLink)];
  const remark = comment ? `${user}: ${comment}` : user && `By ${user}`;
  return [...parts, remark && el("small", { class: "muted" }, remark)];
}

/** @param {Alarm} alarm */
function valuesOf({ value, trip_value, limit, quality }) {
  return [
    value && el("small", {}, muted("Now "), el("b", {}, value)),
    trip_value && trip_value !== value && el("small", {}, muted("Began at "), trip_value),
    limit && el("small", {}, muted("Limit "), limit),
    quality !== "Good" && qualityPill(quality),
  ];
}
