import { test } from 'vitest';
import { DIRECTED_CHECKS } from './directed.js';

test.each(Object.entries(DIRECTED_CHECKS))('%s', (_, check) => check());
