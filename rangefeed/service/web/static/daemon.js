// Single HTTP requests to the daemon, beside the live feed; page_requests.py handles them. Paths
// are relative to this script, so that a proxy may add a prefix.

/** Returns the response if it is a success, or throws an error with a message for the operator. */
export async function request(method, path, parameters) {
  const url = new URL(path, import.meta.url);
  url.search = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const response = await fetch(url, { method, keepalive: true, signal: AbortSignal.timeout(15_000) }).catch(() => null);
  if (!response) throw new Error("The daemon does not answer.");
  if (response.ok) return response;
  const error = await response.json().catch(() => null);
  throw new Error(error?.message ?? `The daemon answers with status ${response.status}.`);
}
