// Requests to the gateway. Each is short: a browser has only six connections for all its tabs.
import { paragraph, render } from "./dom.js";

/** The gateway has understood a request, and says what is wrong with it. */
export class Refusal extends Error {}

/** Built from the origin, as fetch refuses an address that has the token in it. @param {string} route */
export const address = (route) => new URL(route, location.origin + location.pathname);

/** @param {string} route @param {Record<string, string> | string[][]} query */
export async function ask(route, query = {}) {
  const response = await fetch(address(`${route}?${new URLSearchParams(query)}`), { signal: AbortSignal.timeout(5000) });
  if (response.ok) return response.json();
  if (response.status === 400) throw new Refusal((await response.json()).error);
  const text = await response.text();
  throw new Error(text.startsWith("{") ? JSON.parse(text).error : text.trim());
}

/**
 * A part of a view. It asks, and returns how to draw the answer; main.js leaves that out if a
 * newer question has been put meanwhile.
 * @typedef {(parameters: Record<string, string>) => Promise<() => void>} Part
 */

/**
 * A part that fills one element, and shows a refusal there.
 * @param {string} id @param {(parameters: Record<string, string>) => Promise<import("./dom.js").Content>} content
 * @returns {Part}
 */
export const part = (id, content) => async (parameters) => {
  const result = await content(parameters).catch((error) => {
    if (error instanceof Refusal) return refused(error);
    throw error;
  });
  return () => render(id, result);
};

/** @param {Error} error */
export const refused = (error) => paragraph("finding warning", `${error.message[0].toUpperCase()}${error.message.slice(1)}.`);

/** The query for a table with a search field of that name. @param {Record<string, string>} parameters @param {string} name */
export const searching = (parameters, name) => ({ search: parameters[name], page: parameters[`${name}_page`] });
