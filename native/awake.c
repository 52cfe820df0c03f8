// Keeps the event loop from sleeping for a moment. src/base/busyPoller.ts decides when that is worth it.
#include "addon.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <uv.h>

typedef struct {
  // While an idle handle is active, the loop looks for events without waiting for one.
  uv_idle_t idle;
  uint64_t until_ns, longest_yield_ns;
  napi_async_cleanup_hook_handle cleanup_hook;
} busyPoller;

static void on_idle(uv_idle_t *idle) {
  busyPoller *v = idle->data;
  uint64_t now_ns = uv_hrtime();
  if (now_ns >= v->until_ns) {
    uv_idle_stop(idle);
    return;
  }
  // Any other thread that wants this processor gets it.
  sched_yield();
  uint64_t yield_ns = uv_hrtime() - now_ns;
  if (yield_ns > v->longest_yield_ns) v->longest_yield_ns = yield_ns;
}

static void on_closed(uv_handle_t *handle) {
  busyPoller *v = handle->data;
  napi_remove_async_cleanup_hook(v->cleanup_hook);
  free(v);
}

static void shut_down(napi_async_cleanup_hook_handle hook, void *argument) {
  (void)hook;
  uv_close((uv_handle_t *)&((busyPoller *)argument)->idle, on_closed);
}

static busyPoller *vigil_of(napi_env env) {
  busyPoller *v = NULL;
  napi_get_instance_data(env, (void **)&v);
  if (v || !(v = calloc(1, sizeof *v))) return v;
  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  uv_idle_init(loop, &v->idle);
  uv_unref((uv_handle_t *)&v->idle);
  v->idle.data = v;
  napi_add_async_cleanup_hook(env, shut_down, v, &v->cleanup_hook);
  napi_set_instance_data(env, v, NULL, NULL);
  return v;
}

napi_value stay_awake(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  busyPoller *v = vigil_of(env);
  if (!v) return throw_errno(env, "calloc", ENOMEM);
  double longest_yield_ms = v->longest_yield_ns / 1e6;
  v->until_ns = uv_hrtime() + from_milliseconds(env, argv[0]);
  v->longest_yield_ns = 0;
  uv_idle_start(&v->idle, on_idle);
  return to_number(env, longest_yield_ms);
}
