import type { z } from 'zod';
import type { Share } from '../cache/volume/volume.js';

const MOST_PROMISED_PERCENT = 90;

export function checkShares(volumes: readonly { readonly share?: Share }[], context: z.RefinementCtx): void {
  let promised = 0;
  for (const [index, { share }] of volumes.entries()) {
    if (!share) continue;
    const complain = (message: string): void =>
      context.addIssue({ code: 'custom', path: [index, 'min_share'], message });
    promised += share.least;
    const percent = Number((100 * promised).toFixed(2));
    if (share.least > share.most) complain('It is above max_share. Lower it, or raise that.');
    else if (share.least > 0 && percent > MOST_PROMISED_PERCENT) {
      complain(
        `With those of earlier volumes it makes ${percent}%. Keep the sum to ${MOST_PROMISED_PERCENT}% at most.`,
      );
    }
  }
}
