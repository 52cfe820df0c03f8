{
  "targets": [
    {
      "target_name": "thermocline",
      "sources": ["native/addon.c", "native/awake.c", "native/codec.c", "native/crc32.c", "native/fuse.c", "native/queue.c", "native/syscalls.c"],
      # Where Node uses a shared libuv, as in conda, uv.h lies beside its header folder.
      "include_dirs": ["<(node_root_dir)/include"],
      "libraries": ["-ldl"],
      "defines": ["NAPI_VERSION=8", "_GNU_SOURCE"],
      "cflags": ["-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"]
    },
    {
      "target_name": "thermocline-holder",
      "type": "executable",
      "sources": ["native/holder.c"],
      "defines": ["_GNU_SOURCE"],
      "cflags": ["-std=gnu11", "-Wall", "-Wextra"],
      # It is linked as C++ like any Node addon, and needs none of that runtime.
      "ldflags": ["-Wl,--as-needed"]
    }
  ]
}
