export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}
