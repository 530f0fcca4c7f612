// Requests to the service. Paths are relative to the page, which may sit behind a proxy's prefix.

export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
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
    throw new Problem(0, "The service cannot be reached.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The service answered ${response.status}.`);
}

export const fetchJson = async (path, options) => (await request(path, options)).json();
export const fetchBlob = async (path) => (await request(path)).blob();

/** An order is `{solver, parts, params, read}`. Each part is a name and a File or a reference. */
export function submit({ solver, parts, params, read }) {
  const body = new FormData();
  for (const [name, value] of parts) body.append(name, value);
  body.append("params", JSON.stringify(params));
  body.append("read", JSON.stringify(read));
  return fetchJson(`/v1/solvers/${solver}/jobs`, { method: "POST", body });
}

/** The order that would repeat `job`, on the service's own copies of its inputs. */
export function orderFor(job, changes = {}) {
  const parts = Object.keys(job.inputs).map((name) => [name, `job:${job.id}/inputs/${name}`]);
  return { solver: job.solver, parts, params: { ...job.params, ...changes }, read: {} };
}

export function curlCommand({ solver, parts, params, read }) {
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
  return ["curl -H 'Prefer: wait=60'", ...words, address(`/v1/solvers/${solver}/jobs`)].join(
    " \\\n     ",
  );
}
