// What is wrong at present, and what to do about it.

/** @import { AlarmCounts, Line, Mqtt, RefusedClient, Station, Status, Storage } from "./types.js" */

import { counted, grouped, sentence, timeOfDay } from "./format.js";
import { link } from "./place.js";

/**
 * @typedef {object} Problem
 * @property {"bad" | "warn"} tone
 * @property {string} title
 * @property {string} href
 * @property {string} advice What stands between backticks is a command or a key.
 * @property {Station[]} [stations]
 */

/**
 * List the problems, with the grave ones first.
 * @param {Status} status
 * @returns {Problem[]}
 */
export function problemsOf({ lines, storage, mqtt, refused_clients, alarms }) {
  const problems = [
    ...lines.filter((line) => line.enabled).flatMap(ofLine),
    ...(storage ? ofStorage(storage) : []),
    ...(mqtt ? ofBroker(mqtt) : []),
    ...(refused_clients ?? []).map(ofRefusedClient),
    ...(alarms ? ofAlarms(alarms) : []),
  ];
  const grave = problems.filter((problem) => problem.tone === "bad");
  return [...grave, ...problems.filter((problem) => problem.tone !== "bad")];
}

/**
 * @param {Line} line
 * @returns {Problem[]}
 */
function ofLine(line) {
  const href = link("stations", "", { line: line.name });
  const inService = line.stations.filter((station) => station.enabled);
  if (!line.port_open) {
    const title = `The port of ${line.name} is not open`;
    return [{ tone: "bad", title, href, advice: sentence(line.last_error), stations: inService }];
  }
  const problems = offlineByCause(line, inService);
  if (line.last_error) {
    const title = `${line.name} has a fault`;
    problems.unshift({ tone: "bad", title, href, advice: sentence(line.last_error) });
  }
  if (line.overloaded) {
    const advice =
      "Clients, history, alarms and MQTT together want more than the wire carries, " +
      "so all values come more slowly. " +
      "Raise `poll_ms`, the clients' intervals or the baud rate.";
    problems.push({ tone: "warn", title: `${line.name} is overloaded`, href, advice });
  }
  const withHoles = inService.filter((station) => station.connected && station.unreadable);
  return [...problems, ...withHoles.map(ofUnreadable)];
}

/**
 * @param {Line} line
 * @param {Station[]} stations
 * @returns {Problem[]}
 */
function offlineByCause(line, stations) {
  const offline = stations.filter((station) => !station.connected);
  const causes = new Set(offline.map((station) => station.last_error));
  return [...causes].map((cause) => {
    const alike = offline.filter((station) => station.last_error === cause);
    const verb = alike.length === 1 ? "is" : "are";
    return {
      tone: "bad",
      title: `${counted(alike.length, "station")} on ${line.name} ${verb} offline`,
      href: link("stations", "", { line: line.name, show: "offline" }),
      advice: `${sentence(cause || "no answer has come yet")} \`opcua-bridge diagnose\` may say why.`,
      stations: alike,
    };
  });
}

/**
 * @param {Station} station
 * @returns {Problem}
 */
function ofUnreadable({ name, unreadable }) {
  return {
    tone: "warn",
    title: `${name} does not give ${counted(unreadable, "value")}`,
    href: link("station", name, { show: "not-good" }),
    advice: "It refuses or ignores their addresses. Compare them with the device's manual.",
  };
}

/**
 * @param {Storage} storage
 * @returns {Problem[]}
 */
function ofStorage({ faults }) {
  const href = link("overview", "", { at: "storage" });
  return faults.map(({ file, message }) => {
    return { tone: "bad", title: `Storage has a fault in ${file}`, href, advice: message };
  });
}

/**
 * @param {Mqtt} mqtt
 * @returns {Problem[]}
 */
function ofBroker({ connected, last_failure, problems, backlog }) {
  const href = link("overview", "", { at: "mqtt" });
  /** @type {Problem[]} */
  const found = problems.map(({ cause, advice }) => {
    return { tone: "warn", title: `MQTT: ${cause}`, href, advice };
  });
  if (!connected) {
    const cause = last_failure?.advice ?? "The bridge is trying to connect.";
    const advice = `${sentence(cause)} Values that wait for it: ${grouped(backlog)}.`;
    found.unshift({ tone: "bad", title: "The MQTT broker is not connected", href, advice });
  }
  return found;
}

/**
 * @param {RefusedClient} client
 * @returns {Problem}
 */
function ofRefusedClient({ address, reason, thumbprint, time }) {
  return {
    tone: "warn",
    title: `The OPC UA client at ${address} was refused at ${timeOfDay(time)}`,
    href: link("overview", "", { at: "clients" }),
    advice: `${sentence(reason)} Compare its thumbprint with the client's: \`${thumbprint}\`.`,
  };
}

/**
 * @param {AlarmCounts} alarms
 * @returns {Problem[]}
 */
function ofAlarms({ listed, active, unacknowledged, disabled }) {
  /** @type {Problem[]} */
  const problems = [];
  if (listed) {
    problems.push({
      tone: active ? "bad" : "warn",
      title: `${counted(listed, "alarm")} ${listed === 1 ? "needs" : "need"} attention`,
      href: link("alarms"),
      advice: `Active: ${grouped(active)}. Not yet acknowledged: ${grouped(unacknowledged)}.`,
    });
  }
  if (disabled) {
    problems.push({
      tone: "warn",
      title: `${counted(disabled, "alarm")} ${disabled === 1 ? "is" : "are"} disabled`,
      href: link("alarms", "", { show: "disabled" }),
      advice: "A disabled alarm reports nothing until an OPC UA client enables it.",
    });
  }
  return problems;
}
