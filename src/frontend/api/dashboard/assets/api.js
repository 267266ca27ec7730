// Requests to the server that served this page.

const TIMEOUT_MS = 10_000;

export const token = {
  get: () => sessionStorage.getItem("terrace-token"),
  set: (secret) => sessionStorage.setItem("terrace-token", secret),
  forget: () => sessionStorage.removeItem("terrace-token"),
};

/** The server answered, and said no. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail ?? `the server answered ${status}`);
    this.status = status;
  }
}

/** The JSON at `route`, which is relative so that a proxy may put the server under a path. */
export async function get(route) {
  // A header carries bytes, one to a character.
  const secret = String.fromCharCode(...new TextEncoder().encode(token.get() ?? ""));
  const response = await fetch(route, {
    // The first keeps the server from making the browser ask for a password.
    headers: { "X-Requested-With": "fetch", ...(secret && { Authorization: `Bearer ${secret}` }) },
    signal: AbortSignal.timeout(TIMEOUT_MS),
    cache: "no-store",
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail);
}
