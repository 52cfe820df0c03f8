# The files arrive compiled, stripped and compressed.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _buildhost localhost
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1
# The package's own Node.js is not for other packages to use, and is no need of this one.
%global __requires_exclude ^/usr/lib/thermocline/
%global hook /usr/lib/thermocline/bin/node /usr/lib/thermocline/dist/cli/package/hook.js

Name: thermocline
Version: @VERSION@
Release: @REVISION@
Summary: @SUMMARY@
# No licence has been chosen for Thermocline itself. The others are those of the bundled npm packages.
License: LicenseRef-Not-Chosen AND LicenseRef-Node.js AND @LICENCES@
Group: System Environment/Daemons
Packager: @MAINTAINER@
AutoProv: no
# The addon opens this library at run time, so rpmbuild cannot see the need.
Requires: libzstd.so.1()(64bit)
Requires: device-mapper
Requires: kmod
Requires: udev
Requires: util-linux
@BUNDLED@

%description
@DESCRIPTION@

%install
cp --archive "%{staged}/." "%{buildroot}"

%post
%{hook} after-install || :
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload || :
  # $1 counts the installed versions. A first install starts and restarts nothing.
  if [ "$1" -gt 1 ] && %{hook} may-restart; then
    systemctl try-restart thermocline.service thermocline-agent.service ||
      echo 'thermocline: The restart failed. See "journalctl -u thermocline" now: the volumes are waiting.' >&2
  fi
fi

%preun
if [ "$1" -eq 0 ]; then
  %{hook} before-removal || exit 1
  systemctl --no-reload disable thermocline.service thermocline-agent.service >/dev/null 2>&1 || :
  if [ -d /run/systemd/system ]; then systemctl stop thermocline-agent.service thermocline.service || :; fi
fi

%postun
if [ "$1" -eq 0 ] && [ -d /run/systemd/system ]; then systemctl daemon-reload || :; fi

%files
/usr/bin/thermocline
/usr/lib/thermocline
@SYSTEM_FILES@
/usr/share/thermocline
%dir /usr/share/bash-completion
%dir /usr/share/bash-completion/completions
/usr/share/bash-completion/completions/thermocline
%doc /usr/share/man/man8/thermocline.8.gz
%dir /usr/share/doc/thermocline
%license /usr/share/doc/thermocline/copyright
%doc /usr/share/doc/thermocline/README.md
%doc /usr/share/doc/thermocline/docs

%changelog
* @DATE@ @MAINTAINER@ - @VERSION@-@REVISION@
- Thermocline @VERSION@, with Node.js @NODE_VERSION@.
