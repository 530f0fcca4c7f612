// Requests to the service. Paths are relative to the page, which may sit behind a proxy's prefix.

export class Problem extends Error {
  constructor(status, detail, code) {
    super(detail);
    Object.assign(this, { status, code });
  }
}

/** The statuses of failures that pass. 0 stands for no answer at all. */
export const PASSING = [0, 502, 503, 504];

export const apiKey = {
  get: () => sessionStorage.getItem("recon-key") ?? "",
  set: (key) => sessionStorage.setItem("recon-key", key.trim()),
};

export const address = (path) => new URL(path.replace(/^\//, ""), document.baseURI).href;

/** What `read` makes of the answer. Nothing comes back once `signal` has been aborted. */
export async function request(path, read, { headers = {}, ...options } = {}) {
  // A header holds no other characters, and so neither does a key that can be right.
  if (/[^ -~]/.test(apiKey.get())) throw new Problem(401, "The API key is wrong.", "unauthorized");
  if (apiKey.get()) headers.Authorization = `Bearer ${apiKey.get()}`;
  let response, answer;
  try {
    response = await fetch(address(path), { headers, ...options });
    answer = await (response.ok ? read(response) : response.json().catch(() => ({})));
  } catch {
    options.signal?.throwIfAborted();
    throw new Problem(0, "The service cannot be reached. Check that it is running.");
  }
  options.signal?.throwIfAborted();
  if (response.ok) return answer;
  const detail = answer.detail ?? `The service answered ${response.status}. Try again shortly.`;
  throw new Problem(response.status, detail, answer.code);
}

export const fetchJson = (path, options) => request(path, (response) => response.json(), options);
export const fetchBlob = (path, options) => request(path, (response) => response.blob(), options);

export function query(members) {
  const pairs = Object.entries(members).flatMap(([name, value]) =>
    [value].flat().map((own) => [name, own ?? ""]),
  );
  return new URLSearchParams(pairs.filter(([, value]) => value !== ""));
}

export const jobPath = (id) => `/v1/jobs/${encodeURIComponent(id)}`;
export const viewPath = (job, role, name) => `${jobPath(job.id)}/views/${role}/${name}`;
export const isActive = (job) => ["queued", "running"].includes(job.status);

/** Every job with this label, oldest first. */
export async function labelled(label, signal) {
  const all = [];
  for (let cursor = ""; cursor !== null;) {
    const page = await fetchJson(`/v1/jobs?${query({ label, limit: 1000, cursor })}`, { signal });
    all.push(...page.jobs);
    cursor = page.next_cursor;
  }
  return all.reverse();
}

function post(path, parts, members) {
  const body = new FormData();
  for (const [name, value] of parts) body.append(name, value);
  for (const [name, value] of Object.entries(members)) body.append(name, JSON.stringify(value));
  return fetchJson(path, { method: "POST", body });
}

const submissionPath = ({ solver, isTask }) => `/v1/${isTask ? "tasks" : "solvers"}/${solver}/jobs`;

/** An order is `{solver, isTask, parts, params, read}`. A part is a name and a File or a reference. */
export const submit = (order, labels = {}) =>
  post(submissionPath(order), order.parts, { params: order.params, read: order.read, labels });

export const inspect = (parts, read) => post("/v1/files/inspect", parts, { read });

/** The order that would repeat `job`, on the service's own copies of its inputs. */
export function orderFor(job, changes = {}) {
  const parts = Object.keys(job.inputs).map((name) => [name, `job:${job.id}/inputs/${name}`]);
  const params = { ...job.params, ...changes };
  if (job.recipe_sha256) parts.push(["recipe", `job:${job.id}`]);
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
