// A node-opcua server and client for test_node_opcua.py. Commands come as JSON lines on stdin.
// The argument is a folder for the certificates.
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const tags = {};

function certificateManager(name) {
  const rootFolder = path.join(process.argv[2], name);
  return new ua.OPCUACertificateManager({ rootFolder, automaticallyAcceptUnknownCertificate: false });
}

function addTags(addressSpace) {
  const namespace = addressSpace.registerNamespace("urn:node-plant");
  const organizedBy = addressSpace.rootFolder.objects;
  const named = (name) => ({ nodeId: `s=${name}`, browseName: name });
  tags.T = namespace.addAnalogDataItem({
    ...named("T"),
    organizedBy,
    dataType: "Float",
    engineeringUnits: ua.standardUnits.degree_celsius,
    engineeringUnitsRange: { low: 0, high: 200 },
  });
  const types = { c: "Double", "c.time": "DateTime", x: "Float", "x.good": "Boolean", "x.beat": "Int16" };
  for (const [name, dataType] of Object.entries(types)) {
    tags[name] = namespace.addVariable({ ...named(name), organizedBy, dataType });
  }
  commands.set({ values: { T: 20, c: 0, "c.time": 0, x: 0, "x.good": false, "x.beat": 0 } });
  tags.row = namespace.addVariable({ ...named("row"), organizedBy, dataType: "Float", valueRank: 1 });
  tags.row.setValueFromSource({ dataType: "Float", arrayType: ua.VariantArrayType.Array, value: [1, 2, 3] });
  tags.level = namespace.addVariable({ ...named("level"), organizedBy, dataType: "Double" });
  commands.set({ values: { level: 0 } });
  addressSpace.installHistoricalDataNode(tags.level);
  tags.controller = namespace.addObject({ nodeId: "i=70", browseName: "TIC1", organizedBy });
  const value = { dataType: "Double", value: 71.5 };
  namespace.addVariable({ nodeId: "i=71", browseName: "PV", componentOf: tags.controller, dataType: "Double", value });
  const many = namespace.addFolder(organizedBy, named("Many"));
  for (let index = 0; index < 250; index++) {
    namespace.addVariable({ ...named(`tag${index}`), organizedBy: many, dataType: "Double" });
  }
}

async function addStructure(addressSpace) {
  const namespace = addressSpace.getNamespace("urn:node-plant");
  const field = (name, type, valueRank = -1) => ({ name, dataType: addressSpace.findDataType(type).nodeId, valueRank });
  const loop = namespace.createDataType({
    browseName: "Loop",
    isAbstract: false,
    subtypeOf: addressSpace.findDataType("Structure"),
    partialDefinition: [field("Name", "String"), field("Range", "Range"), field("Gains", "Float", 1), field("PV", "Double")],
  });
  namespace.addObject({ browseName: { name: "Default Binary", namespaceIndex: 0 }, encodingOf: loop });
  addressSpace.$$extraDataTypeManager = undefined; // or the types that it knew at its start are all
  await ua.ensureDatatypeExtracted(addressSpace);
  const fields = { name: "TIC1", range: { low: 0, high: 200 }, gains: [0.5, 0.25], PV: 71.5 };
  const value = { dataType: "ExtensionObject", value: addressSpace.constructExtensionObject(loop, fields) };
  const organizedBy = addressSpace.rootFolder.objects;
  namespace.addVariable({ nodeId: "s=loop", browseName: "loop", organizedBy, dataType: loop, value });
}

const commands = {
  async serve({ port, trust }) {
    const serverCertificateManager = certificateManager("server");
    await serverCertificateManager.initialize();
    await serverCertificateManager.trustCertificate(fs.readFileSync(trust));
    const server = new ua.OPCUAServer({
      host: "127.0.0.1",
      hostname: "127.0.0.1",
      port,
      registerServerMethod: ua.RegisterServerMethod.HIDDEN,
      serverCertificateManager,
      userCertificateManager: serverCertificateManager,
      userManager: { isValidUser: (user, password) => user === "engineer" && password === "open sesame" },
      serverCapabilities: { operationLimits: { maxNodesPerRead: 20, maxMonitoredItemsPerCall: 2 } },
    });
    await server.initialize();
    addTags(server.engine.addressSpace);
    await addStructure(server.engine.addressSpace);
    await server.start();
    return server.certificateFile;
  },

  set({ values }) {
    for (const [name, value] of Object.entries(values)) {
      const dataType = tags[name].getBasicDataType();
      tags[name].setValueFromSource({ dataType, value: dataType === ua.DataType.DateTime ? new Date(value) : value });
    }
    return null;
  },

  rename({ name, to }) {
    tags[name].browseName.name = to;
    return null;
  },

  get({ names }) {
    const plain = (value) => (ArrayBuffer.isView(value) ? [...value] : value);
    return names.map((name) => plain(tags[name].readValue().value.value));
  },

  async visit({ url, tag }) {
    const client = ua.OPCUAClient.create({
      clientCertificateManager: certificateManager("client"),
      connectionStrategy: { maxRetry: 0 },
    });
    await client.connect(url);
    try {
      const session = await client.createSession();
      const nodeId = `ns=${(await session.readNamespaceArray()).indexOf("urn:softsensor")};s=${tag}`;
      const attributeId = ua.AttributeIds.Value;
      const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
      const item = ua.ClientMonitoredItem.create(subscription, { nodeId, attributeId }, {}, ua.TimestampsToReturn.Both);
      const data = await new Promise((resolve) => item.on("changed", (each) => each.value.value && resolve(each)));
      const found = await session.translateBrowsePath(ua.makeBrowsePath(nodeId, ".EngineeringUnits"));
      const units = await session.read({ nodeId: found.targets[0].targetId, attributeId });
      const write = await session.write({ nodeId, attributeId, value: { value: { dataType: "Double", value: 9 } } });
      await session.close();
      const admin = { type: ua.UserTokenType.UserName, userName: "admin", password: "anything" };
      return {
        value: data.value.value,
        status: data.statusCode.name,
        time: data.sourceTimestamp.toISOString(),
        unit: units.value.value.displayName.text,
        write: write.name,
        admin: await client.createSession(admin).then(() => "admitted", () => "refused"),
      };
    } finally {
      await client.disconnect();
    }
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { command, ...args } = JSON.parse(line);
    console.log(`answer ${JSON.stringify(await commands[command](args))}`);
  }
  process.exit(0);
})();
