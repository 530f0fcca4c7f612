// Requests to the service. Paths are relative to the page, which may sit behind a proxy's prefix.

export class Problem extends Error {
  constructor(status, detail, code) {
    super(detail);
    Object.assign(this, { status, code });
  }
}

export const apiKey = {
  get: () => sessionStorage.getItem("recon-key") ?? "",
  set: (key) => sessionStorage.setItem("recon-key", key.trim()),
};

export const address = (path) => new URL(path.replace(/^\//, ""), document.baseURI).href;

export async function request(path, { headers = {}, ...options } = {}) {
  if (apiKey.get()) headers.Authorization = `Bearer ${apiKey.get()}`;
  const response = await fetch(address(path), { headers, ...options }).catch(() => {
    throw new Problem(0, "The service cannot be reached. Check that it is running.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `The service answered ${response.status}. Try again shortly.`;
  throw new Problem(response.status, detail, problem.code);
}

export const fetchJson = async (path, options) => (await request(path, options)).json();
export const fetchBlob = async (path) => (await request(path)).blob();

export const isActive = (job) => ["queued", "running"].includes(job.status);

function post(path, parts, options) {
  const body = new FormData();
  for (const [name, value] of parts) body.append(name, value);
  for (const [name, value] of Object.entries(options)) body.append(name, JSON.stringify(value));
  return fetchJson(path, { method: "POST", body });
}

const submissionPath = ({ solver, isTask }) => `/v1/${isTask ? "tasks" : "solvers"}/${solver}/jobs`;

/** An order is `{solver, isTask, parts, params, read}`. A part is a name and a File or a reference. */
export const submit = (order) =>
  post(submissionPath(order), order.parts, { params: order.params, read: order.read });

export const inspect = (parts, read) => post("/v1/files/inspect", parts, { read });

/** The order that would repeat `job`, on the service's own copies of its inputs. */
export function orderFor(job, changes = {}) {
  const parts = Object.keys(job.inputs).map((name) => [name, `job:${job.id}/inputs/${name}`]);
  const params = { ...job.params, ...changes };
  return { solver: job.solver, isTask: Boolean(job.task), parts, params, read: {} };
}

export function curlCommand(order) {
  const { parts, params, read } = order;
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const file = (value) => `@"${value.name.replace(/["\\]/g, "\\$&")}"`;
  const words = parts.map(
    ([name, value]) => `-F ${quoted(`${name}=${value instanceof File ? file(value) : value}`)}`,
  );
  for (const [name, value] of Object.entries({ params, read })) {
    if (Object.keys(value).length)
      words.push(`--form-string ${quoted(`${name}=${JSON.stringify(value)}`)}`);
  }
  if (apiKey.get()) words.push('-H "Authorization: Bearer $RECON_API_KEY"');
  return ["curl -H 'Prefer: wait=60'", ...words, address(submissionPath(order))].join(" \\\n     ");
}
