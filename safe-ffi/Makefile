# Builds and installs libbpsafe: make install PREFIX=/opt/bpsafe

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
# The cargo profile: release or dev.
PROFILE ?= release
# A Rust target to cross-compile for, such as aarch64-unknown-linux-gnu.
TARGET ?= $(CARGO_BUILD_TARGET)
CARGO ?= cargo
# More arguments for cargo, such as `--features aws-lc`.
CARGOFLAGS ?=
CARGO_TARGET_DIR ?= ../target
# Lets programs that pkg-config links find the library outside the loader's usual folders.
RPATH ?= $(if $(filter /usr,$(PREFIX)),no,yes)

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml ../Cargo.toml 2>/dev/null | head -n 1)
# It changes only if a released function or structure does.
SONAME := libbpsafe.so.0
BUILT := $(CARGO_TARGET_DIR)/$(TARGET)/$(patsubst dev,debug,$(PROFILE))/libbp_safe_ffi
# What the static library needs from the system.
SYSTEM_LIBS := -lpthread -ldl -lm

space := $() $()
# pkg-config splits its fields at spaces.
escaped = $(subst $(space),\$(space),$(1))
comma := ,

.PHONY: all install uninstall check-folders header check-header

all:
	$(CARGO) rustc --lib --locked --profile $(PROFILE) --target-dir "$(CARGO_TARGET_DIR)" \
	    $(if $(TARGET),--target $(TARGET)) $(CARGOFLAGS) --crate-type staticlib,cdylib \
	    -- -C link-arg=-Wl,-soname,$(SONAME)

# make runs in this folder, so a relative path would not mean what its user expects.
check-folders:
	@for folder in "$(LIBDIR)" "$(INCLUDEDIR)" "$(or $(DESTDIR),/)"; do case $$folder in /*) ;; *) \
	    echo "$$folder is not an absolute path; check PREFIX and DESTDIR" >&2; exit 1;; esac; done

install: check-folders all
	install -d "$(DESTDIR)$(INCLUDEDIR)" "$(DESTDIR)$(LIBDIR)/pkgconfig" "$(DESTDIR)$(LIBDIR)/cmake/bpsafe"
	install -m 644 include/bpsafe.h "$(DESTDIR)$(INCLUDEDIR)"
	install -m 644 "$(BUILT).a" "$(DESTDIR)$(LIBDIR)/libbpsafe.a"
	install -m 755 "$(BUILT).so" "$(DESTDIR)$(LIBDIR)/libbpsafe.so.$(VERSION)"
	ln -sf libbpsafe.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libbpsafe.so"
	printf '%s\n' 'prefix=$(call escaped,$(PREFIX))' 'libdir=$(call escaped,$(LIBDIR))' \
	    'includedir=$(call escaped,$(INCLUDEDIR))' '' \
	    'Name: bpsafe' 'Description: Key agreement (BP SAFE) and BPSec for a bundle agent' \
	    'Version: $(VERSION)' 'Cflags: -I$${includedir}' \
	    'Libs: -L$${libdir} $(if $(filter yes,$(RPATH)),-Wl$(comma)-rpath$(comma)$${libdir} )-lbpsafe' \
	    'Libs.private: $(SYSTEM_LIBS)' >"$(DESTDIR)$(LIBDIR)/pkgconfig/bpsafe.pc"
	for file in bpsafeConfig.cmake bpsafeConfigVersion.cmake; do \
	    sed -e 's|@VERSION@|$(VERSION)|' -e 's|@SONAME@|$(SONAME)|' -e 's|@SYSTEM_LIBS@|$(subst $(space),;,$(SYSTEM_LIBS))|' \
	        -e "s|@INCLUDEDIR@|$$(realpath -ms --relative-to="$(LIBDIR)" "$(INCLUDEDIR)")|" cmake/$$file.in \
	    >"$(DESTDIR)$(LIBDIR)/cmake/bpsafe/$$file" || exit; done
	chmod 644 "$(DESTDIR)$(LIBDIR)/pkgconfig/bpsafe.pc" "$(DESTDIR)$(LIBDIR)"/cmake/bpsafe/*.cmake

uninstall: check-folders
	rm -f "$(DESTDIR)$(INCLUDEDIR)/bpsafe.h" "$(DESTDIR)$(LIBDIR)/pkgconfig/bpsafe.pc"
	rm -f $(foreach end,a so so.$(VERSION),"$(DESTDIR)$(LIBDIR)/libbpsafe.$(end)") "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	rm -rf "$(DESTDIR)$(LIBDIR)/cmake/bpsafe"

# The cbindgen of Debian 12 is older than `#[unsafe(no_mangle)]`, and takes no time to install.
GENERATE = work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && \
    sed -e '/^\/\/!/d; /^\#!\[/d; s/unsafe(no_mangle)/no_mangle/' src/types.rs src/api.rs >"$$work/all.rs" && \
    cbindgen --quiet --config cbindgen.toml --output "$$work/bpsafe.h" "$$work/all.rs"

header:
	$(GENERATE) && cp "$$work/bpsafe.h" include/bpsafe.h

# Releases of cbindgen differ in their spaces.
check-header:
	$(GENERATE) && diff --unified --ignore-all-space --ignore-blank-lines include/bpsafe.h "$$work/bpsafe.h"
