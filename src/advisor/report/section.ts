export interface Table {
  /** The first is the heading. */
  readonly rows: readonly (readonly string[])[];
  /** The columns after these hold figures. */
  readonly textColumns: number;
}

/** A part of the advice, as both the terminal and the page show it. */
export interface Section {
  readonly id: 'frontier' | 'workload' | 'policies' | 'objects' | 'layout' | 'volumes' | 'toml' | 'assumptions';
  readonly title: string;
  readonly paragraphs?: readonly string[];
  readonly points?: readonly string[];
  readonly tables?: readonly Table[];
  readonly code?: string;
}
