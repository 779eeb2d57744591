// Requests to the service, with the token where there is one.

const TOKEN_KEY = "photonlock.token";
const PATIENCE_MS = 5000;
// Servers and proxies drop a request with a header of over 8 KiB, and don't say why.
const LONGEST_CREDENTIAL = 8000;

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY)?.trim() ?? "",
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

// In base64url any text can be sent. Requests and the stream send the same credential, so that a
// request is refused whenever the stream is, and can tell why.
function credential() {
  const bytes = Array.from(new TextEncoder().encode(token.get()), (byte) => String.fromCharCode(byte));
  const encoded = btoa(bytes.join("")).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  if (encoded.length > LONGEST_CREDENTIAL) throw new Refusal(401, "that is too long to be the token");
  return `bearer.${encoded}`;
}

// On a bench the page shows one beam and one mirror, which its own address names.
export const chosen = new URLSearchParams(location.search);

function about(path) {
  const url = new URL(path, document.baseURI);
  for (const kind of ["beam", "mirror"]) if (chosen.has(kind)) url.searchParams.set(kind, chosen.get(kind));
  return url;
}

export async function request(path, method = "GET", body = undefined) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  if (token.get()) headers.Authorization = `Bearer ${credential()}`;
  const response = await fetch(about(path), {
    method,
    headers,
    body: JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `the service answered ${response.status}`);
}

export function openStream(rate) {
  const url = about(`v1/stream?rate=${rate}&types=estimate`);
  url.protocol = url.protocol.replace("http", "ws");
  return new WebSocket(url, token.get() ? ["photonlock", credential()] : ["photonlock"]);
}
