// What surrounds every view: the header, and the links to the views and the stations.

/** @import { Child } from "./dom.js" */
/** @import { AlarmCounts, Line, Status } from "./types.js" */

import { byId, el, show } from "./dom.js";
import { grouped } from "./format.js";
import { copy } from "./parts.js";
import { link, presentPlace } from "./place.js";
import { trendLink } from "./trend-choice.js";

/** @param {Status} status */
export function showFrame(status) {
  show(byId("health"), stationsPill(status.lines), status.alarms && alarmsPill(status.alarms));
  show(byId("about"), about(status));
  show(byId("views"), viewLinks(status));
  show(byId("stations"), status.lines.flatMap(stationLinks));
}

/** @param {Line[]} lines */
function stationsPill(lines) {
  const stations = lines.flatMap((line) => line.stations).filter((station) => station.enabled);
  const connected = stations.filter((station) => station.connected).length;
  const allAreUp = connected === stations.length;
  const href = link("stations", "", { show: allAreUp ? "" : "offline" });
  const text = `${connected} of ${stations.length} stations connected`;
  return el("a", { id: "summary", class: `pill ${allAreUp ? "good" : "bad"}`, href }, text);
}

/** @param {AlarmCounts} alarms */
function alarmsPill({ listed, active, unacknowledged, disabled }) {
  let text = "No alarms";
  let tone = "good";
  let href = link("alarms");
  if (listed) {
    text = `Alarms: ${grouped(active)} active, ${grouped(unacknowledged)} unacknowledged`;
    tone = active ? "bad" : "warn";
  } else if (disabled) {
    tone = "warn";
    href = link("alarms", "", { show: "disabled" });
  }
  if (disabled) text += `, ${grouped(disabled)} disabled`;
  return el("a", { id: "alarms", class: `pill ${tone}`, href }, text);
}

/** @param {Status} status */
function about({ endpoint, user, may_write, version }) {
  const url = endpoint.replace(/\/\/(0\.0\.0\.0|\[::\])/, `//${location.hostname}`);
  const attributes = { id: "endpoint", class: "mono", title: "The OPC UA URL. Click to copy it." };
  const facts = [user, may_write.length ? "may write" : "read-only", `version ${version}`];
  return [
    el("button", { ...attributes, onclick: () => copy(url) }, url),
    el("span", {}, facts.filter(Boolean).join(" · ")),
  ];
}

/**
 * @param {string} href
 * @param {boolean} isCurrent
 * @param {Child[]} label
 */
function item(href, isCurrent, ...label) {
  return el("a", { href, "aria-current": isCurrent && "page" }, ...label);
}

/** @param {Status} status */
function viewLinks(status) {
  const { kind } = presentPlace();
  return [
    item("#", kind === "" || kind === "overview", "Overview"),
    item(link("stations"), kind === "stations", "Stations"),
    status.alarms && item(link("alarms"), kind.startsWith("alarm"), "Alarms"),
    item(trendLink(), kind === "trends", "Trends"),
  ];
}

/** @param {Line} line */
function stationLinks(line) {
  const { kind, name } = presentPlace();
  const showsStation = kind === "station" || kind === "memory";
  const links = line.stations.map((station) => {
    let dot = el("span", { class: "dot good", title: "Connected" }, "●");
    if (!station.enabled) dot = el("span", { class: "dot muted", title: "Out of service" }, "○");
    else if (!station.connected) dot = el("span", { class: "dot bad", title: "Offline" }, "✕");
    const isCurrent = showsStation && name === station.name;
    return item(link("station", station.name), isCurrent, dot, el("span", {}, station.name));
  });
  return [el("h3", {}, line.name), ...links];
}
