// The shapes that the HTTP interface gives, and those that the console's modules share.

export interface Plugin {
  name: string;
  source: string;
  status: "building" | "ready" | "failed" | "skipped" | "removed";
  digest: string | null;
  serving: string | null;
  health: "ok" | "failing" | "down" | null;
  health_reason: string | null;
  generation: number;
  error: string | null;
  diagnostics: Diagnostic[];
  loaded_at: number | null;
  reload_ms: number | null;
  commands: Command[];
  subscriptions: string[];
  routes: string[];
  schedules: Schedule[];
  /** Events lack these two. */
  streams?: number;
  kept_versions?: number;
  version: string | null;
  description: string | null;
  title: string | null;
  icon: string | null;
  tags: string[];
  provides: string[];
  requires: string[];
  settings: Setting[];
  pages: { id: string; title: string; start: boolean }[];
  menus: (Action & { parent: string | null; order: number })[];
  shortcuts: (Action & { key: string; page: string | null })[];
}

export interface Action {
  id: string;
  caption: string;
  command: string | null;
  arguments: unknown;
}

export interface Diagnostic {
  message: string;
  file: string;
  line: number;
  column: number;
}
export interface Command {
  name: string;
  doc: string;
  arguments: { name: string; type: string }[];
  returns: string;
}
export interface Source {
  id: string;
  error: string | null;
  notes: string[];
}
export interface Listing {
  plugins: Plugin[];
  sources: Source[];
}
export interface Files {
  digest: string;
  files: { path: string; content: string | null }[];
}
export interface Log {
  lines: { time: number; level: string; generation: number; message: string }[];
}

export interface Setting {
  name: string;
  type: "string" | "integer" | "number" | "boolean" | "list" | "group";
  title: string | null;
  description: string | null;
  default: unknown;
  choices: unknown[];
  secret: boolean;
  settings: Setting[];
}

export interface Schedule {
  name: string;
  when: string;
  fleet: boolean;
  last: { time: number; took_ms: number | null; error: string | null; node: string | null } | null;
  next: number | null;
}

export interface Fleet {
  plugins: Record<string, string | null>;
  nodes: FleetNode[];
  exceptions: FleetException[];
  rollouts: Rollout[];
}

export interface Rollout {
  stage: "running" | "expired" | "overtaken";
  by: string;
  canaries: string[];
  soak_secs: number;
  candidates: Record<string, Candidate>;
}

export interface Candidate {
  version: number;
  digest: string;
  serving: number;
  evidence: { calls: number; errors: number; crashes: number; served_secs: number } | null;
}

export interface FleetNode {
  node: string;
  error: string | null;
  plugins: Record<string, FleetPlugin>;
}

export interface FleetException {
  mark: string;
  plugins: string[];
  reason: string | null;
  nodes: string[];
}

/** Parts of a node's and a plugin's name, and a mark. An empty one matches all. */
export interface FleetFilter {
  node: string;
  plugin: string;
  mark: string;
}

export interface FleetPlugin {
  state: string;
  serving: string | null;
  health: string | null;
  error: string | null;
  note?: string;
  candidate?: string;
}

export type Lifecycle =
  | { type: "scan"; plugins: Plugin[] }
  | (Plugin & {
      type: "add" | "update" | "remove" | "building" | "failed" | "skipped" | "crashed" | "status";
    });

export interface Moment {
  time: number;
  type: string;
  name: string;
  detail: string;
}
export interface BusEvent {
  topic: string;
  data: unknown;
}

export interface View {
  title: string;
  element: HTMLElement;
  /** Called when the view is first shown, and after any change to the plugins. */
  update?(): void;
  /** Called when it is first shown, and every other second for what no event announces. */
  poll?(): Promise<void>;
}

export type Visibility = "beforeShow" | "afterShow" | "beforeHide" | "afterHide";

export type ToPage =
  | { kind: "answer"; id: number; result?: unknown; error?: string }
  | { kind: "notice"; name: Visibility | "command"; detail?: unknown }
  | { kind: "event"; event: BusEvent }
  | { kind: "keys"; keys: string[] };

export type FromPage =
  | { kind: "call"; id: number; command: string; json: string }
  | { kind: "open"; page: string }
  | { kind: "key"; key: string }
  | { kind: "back" | "settings" | "listen" | "heard" | "loaded" };
