// Decodes and encodes Sparkplug payloads with sparkplug-payload, one JSON line for each.

const readline = require("readline");
const sparkplug = require("sparkplug-payload").get("spBv1.0");
const { Payload } = require("sparkplug-payload/lib/sparkplugPayloadProto").org.eclipse.tahu.protobuf;

function exact(key, value) {
  if (typeof value === "number" && !Number.isFinite(value)) return String(value);
  return value && typeof value.toNumber === "function" ? { long: value.toString() } : value;
}

readline.createInterface({ input: process.stdin }).on("line", (line) => {
  const { decode, encode } = JSON.parse(line);
  if (encode) return console.log(JSON.stringify(Buffer.from(sparkplug.encodePayload(encode)).toString("hex")));
  const bytes = Buffer.from(decode, "hex");
  const payload = sparkplug.decodePayload(bytes);
  // It knows no arrays and cuts a UInt32 to 31 bits, so the fields themselves come too.
  const fields = Payload.toObject(Payload.decode(bytes), { longs: String, bytes: Array }).metrics || [];
  (payload.metrics || []).forEach((metric, index) => (metric.fields = fields[index]));
  console.log(JSON.stringify(payload, exact));
});
