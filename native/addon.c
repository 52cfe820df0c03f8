#include "addon.h"

#include <stdio.h>
#include <string.h>
#include <uv.h>

double from_number(napi_env env, napi_value value) {
  double number;
  return napi_get_value_double(env, value, &number) == napi_ok ? number : -1;
}

uint64_t from_milliseconds(napi_env env, napi_value value) {
  double milliseconds = from_number(env, value);
  return milliseconds > 0 ? milliseconds * 1e6 : 0;
}

bool from_boolean(napi_env env, napi_value value) {
  bool flag;
  return napi_get_value_bool(env, value, &flag) == napi_ok && flag;
}

napi_value to_number(napi_env env, double number) {
  napi_value value = NULL;
  napi_create_double(env, number, &value);
  return value;
}

napi_value to_boolean(napi_env env, bool flag) {
  napi_value value = NULL;
  napi_get_boolean(env, flag, &value);
  return value;
}

napi_value throw_errno(napi_env env, const char *call, int error) {
  char code[64], message[160];
  uv_err_name_r(-error, code, sizeof code);
  snprintf(message, sizeof message, "%s: %s", call, strerror(error));
  napi_throw_error(env, code, message);
  return NULL;
}

void call_with_count(napi_env env, napi_async_context context, napi_ref function, int count) {
  napi_handle_scope scope;
  napi_value callback, receiver, error;
  napi_open_handle_scope(env, &scope);
  napi_value argument = to_number(env, count);
  napi_get_reference_value(env, function, &callback);
  napi_get_global(env, &receiver);
  if (napi_make_callback(env, context, receiver, callback, 1, &argument, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "openQueue", .method = queue_open},
      {.utf8name = "submit", .method = queue_submit},
      {.utf8name = "closeQueue", .method = queue_close},
      {.utf8name = "addressOf", .method = address_of},
      {.utf8name = "stayAwake", .method = stay_awake},
      {.utf8name = "openCodec", .method = codec_open},
      {.utf8name = "runCodec", .method = codec_run},
      {.utf8name = "submitToCodec", .method = codec_submit},
      {.utf8name = "crc32", .method = checksum},
      {.utf8name = "hasCrcInstructions", .method = has_crc_instructions},
      {.utf8name = "flock", .method = try_lock},
      {.utf8name = "setIoFlusher", .method = set_io_flusher},
      {.utf8name = "blockDeviceBytes", .method = block_device_bytes},
      {.utf8name = "setLoopSize", .method = set_loop_size},
      {.utf8name = "zeroBlockDevice", .method = zero_block_device},
      {.utf8name = "fuseRead", .method = fuse_read},
      {.utf8name = "fuseWrite", .method = fuse_write},
      {.utf8name = "createSharedMemory", .method = create_shared_memory},
      {.utf8name = "mapSharedMemory", .method = map_shared_memory},
      {.utf8name = "receiveDescriptors", .method = receive_descriptors},
      {.utf8name = "openWatcher", .method = watcher_open},
      {.utf8name = "enableWatcher", .method = watcher_enable},
      {.utf8name = "closeWatcher", .method = watcher_close},
      {.utf8name = "sectorBytes", .method = sector_bytes},
      {.utf8name = "allocate", .method = allocate},
      {.utf8name = "preferHugePages", .method = prefer_huge_pages},
      {.utf8name = "fileExtents", .method = file_extents},
      {.utf8name = "setSendBuffer", .method = set_send_buffer},
      {.utf8name = "openGenericNetlink", .method = open_generic_netlink},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
