import { cell, dateTime, el, get, link, pill, show, table, toneOf } from "./dom.js";

const COLUMNS = [["Since", "190"], ["State", "100"], ["Acknowledged", "135"], ["Message"], ["Station", "12%"], ["Severity", "90", "right"], ["Quality", "18%"]];

export function alarmsView(root) {
  return async (status, current) => {
    const { rows, total } = await get("alarms");
    if (!current()) return;
    const more = total > rows.length ? `The first ${rows.length} of ${total}. ` : "";
    show(root, el("section", {},
      el("div", { class: "bar" }, el("h2", {}, "Alarms"), el("span", { class: "muted push" }, `${more}Acknowledge them in an OPC UA client.`)),
      total ? table("alarms", COLUMNS, rows.map(row)) : el("p", { class: "note muted" }, "None is active or unacknowledged.")));
  };
}

function row(alarm) {
  return el("tr", {},
    cell("muted", dateTime(alarm.since)),
    cell("", alarm.active ? pill("bad", "Active") : pill("warn", "Cleared")),
    cell(alarm.acknowledged ? "muted" : "strong", alarm.acknowledged ? "Yes" : "No"),
    el("td", { class: "wrap", title: alarm.name }, alarm.message, el("span", { class: "muted" }, alarm.comment ? ` · ${alarm.comment}` : "")),
    cell("", el("a", { href: link("station", alarm.station) }, alarm.station)),
    cell("right", String(alarm.severity)),
    cell("", pill(toneOf(alarm.quality), alarm.quality)));
}
