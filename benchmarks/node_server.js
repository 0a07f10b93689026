// A stock node-opcua server with 10,000 UInt16 variables, named as the bridge names its words.
const { OPCUAServer } = require("node-opcua-server");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");

async function main(folder) {
  const manager = (name) => new OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
  const server = new OPCUAServer({
    port: 0,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: manager("server"),
    userCertificateManager: manager("users"),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const plant = space.registerNamespace("urn:plant");
  const panel = plant.addFolder(space.rootFolder.objects, { browseName: "L0S1" });
  for (let word = 0; word < 10000; word++) {
    const name = `D${String(word).padStart(4, "0")}`;
    plant
      .addVariable({ organizedBy: panel, browseName: name, nodeId: `s=L0S1.${name}`, dataType: "UInt16" })
      .setValueFromSource({ dataType: "UInt16", value: word });
  }
  await server.start();
  console.log(server.getEndpointUrl());
}

main(process.argv[2]);
