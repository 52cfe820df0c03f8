export const ALARM_KINDS = [
  'cache_failed',
  'mapping_failed',
  'volume_failed',
  'data_lost',
  'file_lost',
  'volume_slow',
  'volume_hung',
  'cache_slow',
  'cache_hung',
  'mapping_slow',
  'mapping_hung',
  'pages_damaged',
  'pages_unchecked',
  'component_disabled',
] as const;

export interface Alarm {
  readonly kind: (typeof ALARM_KINDS)[number];
  readonly volume?: string;
  readonly message: string;
}
