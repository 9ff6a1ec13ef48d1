/** What is said of an option or a limit, and the types of the settings that follow from it. */
import type { Kind, Quantity } from "./kinds.ts";

/** Checked options, before any default. */
export type Given = Readonly<Record<string, unknown>>;

export interface Option {
  readonly kind: Kind;
  /** Sentences for `--help`, the manual and an editor. Code stands in backquotes. */
  readonly help: string;
  /** As a user would give it, or else worked out from the other options. */
  readonly default?: string | number | boolean | readonly string[] | ((given: Given) => unknown);
  /** Describes a default that is not a plain value. */
  readonly defaultText?: string;
  /** The page of the manual that says more, with any anchor. */
  readonly see?: string;
  /** False if it has no flag of its own name. */
  readonly flag?: false;
  /** It would do nothing without one of these, so that is a mistake. */
  readonly needs?: readonly string[];
  /** Its flag sets these aside in the configuration file, since they make one choice together. */
  readonly replaces?: readonly string[];
}

export interface Limit {
  readonly kind: Quantity;
  /** As a user would give it. */
  readonly default: string | number;
  readonly help: string;
  /** Users cannot change it. Tests can. */
  readonly fixed?: true;
}

/** Declarations by name, under the headings that `--help` and the manual give them. */
export type Groups<Declaration> = Readonly<Record<string, Readonly<Record<string, Declaration>>>>;

/** The declarations of all groups as one object. */
export type Ungrouped<G> =
  (G[keyof G] extends infer Group ? Group extends unknown ? (group: Group) => void : never
    : never) extends (all: infer All) => void ? All
    : never;

export function ungroup<Declaration>(groups: Groups<Declaration>): Record<string, Declaration> {
  return Object.assign({}, ...Object.values(groups));
}

type ValueOf<D> = D extends { kind: Kind<infer Value> }
  ? D extends { default: (given: Given) => infer Derived } ? Value | Derived
  : D extends { default: unknown } ? Value
  : Value | undefined
  : never;

type UnitOf<D> = D extends { kind: { unit: infer Unit extends string } } ? Unit : never;

/** Each declaration's value, under its name and the suffix of its unit. */
export type Resolved<All> = {
  readonly [Name in keyof All & string as `${Name}${UnitOf<All[Name]>}`]: ValueOf<All[Name]>;
};

export function resolve(declarations: Record<string, Option | Limit>, given: Given): Given {
  return Object.fromEntries(
    Object.entries(declarations).map(([name, { kind, default: fallback }]) => {
      const value = given[name] !== undefined
        ? given[name]
        : typeof fallback === "function"
        ? fallback(given)
        : kind.schema.optional().parse(fallback);
      return [name + kind.unit, value];
    }),
  );
}

/** The key `tlsPort` is the flag `--tls-port`. */
export function flagName(key: string): string {
  return key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
}

/** The flag as it is typed. A switch that is on by default is shown being turned off. */
export function flagUsage(key: string, { kind, default: fallback }: Option): string {
  const name = `--${fallback === true ? "no-" : ""}${flagName(key)}`;
  return kind.placeholder === null ? name : `${name} ${kind.placeholder}`;
}

/** The default in words, with code in backquotes. Empty if there is none. */
export function describeDefault({ default: fallback, defaultText }: Option): string {
  if (defaultText !== undefined) return defaultText;
  if (typeof fallback === "boolean") return fallback ? "on" : "off";
  return typeof fallback === "string" || typeof fallback === "number" ? `\`${fallback}\`` : "";
}
