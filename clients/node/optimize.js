// node optimize.js [--strict] HOST:PORT INPUT OUTPUT.gds [MODEL [LAYER [CELL]]]
// HALOLITH_TOKEN and HALOLITH_TLS_CA are used where set. With --strict, a mask that does not pass gives status 3.
import { createHash, randomUUID } from "node:crypto";
import { createReadStream, readFileSync } from "node:fs";
import { rename, rm, writeFile } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const strict = process.argv.includes("--strict");
const words = process.argv.slice(2).filter((word) => word !== "--strict");
const [address, input, output, model = "", layer = "", cell = ""] = words;
if (!output) {
  console.error("usage: node optimize.js [--strict] HOST:PORT INPUT OUTPUT.gds [MODEL [LAYER [CELL]]]");
  process.exit(2);
}

const includeDirs = [fileURLToPath(new URL("../../protos", import.meta.url))];
const definition = loadSync("halolith/v1/tiling.proto", { includeDirs, enums: String, longs: Number, defaults: true });
const { HALOLITH_TOKEN: token, HALOLITH_TLS_CA: authority } = process.env;
const tiler = new (grpc.loadPackageDefinition(definition).halolith.v1.TilingService)(
  address,
  authority ? grpc.credentials.createSsl(readFileSync(authority)) : grpc.credentials.createInsecure(),
);
const metadata = new grpc.Metadata();
if (token) metadata.set("authorization", `Bearer ${token}`);

function upload() {
  return new Promise((resolve, reject) => {
    const call = tiler.uploadLayout(metadata, (error, reply) => (error ? reject(error) : resolve(reply.layoutId)));
    pipeline(createReadStream(input, { highWaterMark: 1 << 20 }).map((data) => ({ data })), call).catch(reject);
  });
}

async function run(layoutId) {
  const spec = { layout: { layoutId, layer, cell }, model: { name: model } };
  let { job } = await promisify(tiler.startJob).call(tiler, { spec, requestId: randomUUID() }, metadata);
  for await ({ job } of tiler.watchJob({ jobId: job.jobId }, metadata)) {
    console.error(`tiles ${job.tilesSolved + job.tilesReused + job.tilesEmpty}/${job.tilesTotal}`);
  }
  if (job.state !== "JOB_STATE_SUCCEEDED") throw new Error(job.error?.message ?? job.state);
  return job;
}

async function download(job) {
  const partial = `${output}.partial`;
  const digest = createHash("sha256");
  try {
    const chunks = tiler.downloadMask({ jobId: job.jobId }, metadata).map(({ data }) => (digest.update(data), data));
    await writeFile(partial, chunks);
    if (digest.digest("hex") !== job.mask.sha256) throw new Error("the mask came damaged: run the job again");
    await rename(partial, output);
  } finally {
    await rm(partial, { force: true });
  }
}

// A job succeeds once it has a mask. Whether that mask works is another matter.
function judge({ verification, unverifiedReason }) {
  if (verification?.passed) return console.log(verification.headline);
  const reason = unverifiedReason || "the server gave no verdict";
  console.error(`warning: ${verification?.headline || `NOT VERIFIED: ${reason}`}`);
  if (strict) process.exitCode = 3;
}

try {
  const job = await run(await upload());
  await download(job);
  console.log(`wrote ${output}: ${job.mask.polygons} polygons`);
  judge(job);
} catch (error) {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
} finally {
  tiler.close();
}
