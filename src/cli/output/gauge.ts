/** A bar of `width` characters, filled to `share` (0 to 1). */
export function gauge(share: number, width: number): string {
  const filled = Math.round(Math.min(1, share || 0) * width);
  return '█'.repeat(filled) + '·'.repeat(width - filled);
}
