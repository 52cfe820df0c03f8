export type Method = 'GET' | 'POST' | 'PUT' | 'DELETE';

/** Marks a reply that is bytes, in place of lines of JSON. */
export const BYTES_TYPE = 'application/octet-stream';
