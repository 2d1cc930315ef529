# For BSD make and GNU make alike.

PREFIX ?= /usr/local
SBINDIR = $(PREFIX)/sbin
MANDIR = $(PREFIX)/share/man
EXAMPLESDIR = $(PREFIX)/share/examples/rlockout
BASHCOMPDIR = $(PREFIX)/share/bash-completion/completions
ZSHCOMPDIR = $(PREFIX)/share/zsh/site-functions

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
PROGRAM = $(CARGO_TARGET_DIR)/release/rlockout

all:
	$(CARGO) build --release --locked --target-dir "$(CARGO_TARGET_DIR)"

# It does not depend on "all", so that "sudo make install" never runs cargo as root.
# Folders are made by mkdir, since "install -d" would change the modes of existing ones.
# The copies of the examples name the places that were filled.
install:
	@test -x "$(PROGRAM)" || { echo "$(PROGRAM) is missing: run make first" >&2; exit 1; }
	umask 022 && mkdir -p "$(DESTDIR)$(SBINDIR)" "$(DESTDIR)$(MANDIR)/man5" "$(DESTDIR)$(MANDIR)/man8"
	install -m 755 "$(PROGRAM)" "$(DESTDIR)$(SBINDIR)/rlockout"
	install -m 644 man/rlockout.conf.5 "$(DESTDIR)$(MANDIR)/man5"
	install -m 644 man/rlockout.8 "$(DESTDIR)$(MANDIR)/man8"
	umask 022 && mkdir -p "$(DESTDIR)$(BASHCOMPDIR)" "$(DESTDIR)$(ZSHCOMPDIR)"
	install -m 644 examples/packaging/completions/rlockout.bash "$(DESTDIR)$(BASHCOMPDIR)/rlockout"
	install -m 644 examples/packaging/completions/_rlockout "$(DESTDIR)$(ZSHCOMPDIR)"
	@echo 'copy examples to "$(DESTDIR)$(EXAMPLESDIR)"'
	@umask 022 && (cd examples && find . -type f) | while read -r file; do \
	    if [ -x "examples/$$file" ]; then mode=755; else mode=644; fi; \
	    copy="$(DESTDIR)$(EXAMPLESDIR)/$$file"; \
	    mkdir -p "$${copy%/*}" && rm -f "$$copy" && \
	    sed -e 's|/usr/local/sbin/rlockout|$(SBINDIR)/rlockout|g' \
	        -e 's|/usr/local/share/examples/rlockout|$(EXAMPLESDIR)|g' "examples/$$file" >"$$copy" && \
	    chmod $$mode "$$copy" || exit 1; \
	done

# File by file, since EXAMPLESDIR may have been set to a folder that holds other things.
uninstall:
	rm -f "$(DESTDIR)$(SBINDIR)/rlockout"
	rm -f "$(DESTDIR)$(MANDIR)/man5/rlockout.conf.5" "$(DESTDIR)$(MANDIR)/man8/rlockout.8"
	rm -f "$(DESTDIR)$(BASHCOMPDIR)/rlockout" "$(DESTDIR)$(ZSHCOMPDIR)/_rlockout"
	@echo 'remove examples from "$(DESTDIR)$(EXAMPLESDIR)"'
	@(cd examples && find . -depth) | while read -r name; do \
	    path="$(DESTDIR)$(EXAMPLESDIR)$${name#.}"; \
	    if [ ! -d "$$path" ]; then rm -f "$$path"; \
	    elif [ -z "$$(ls -A "$$path")" ]; then rmdir "$$path"; fi || exit 1; \
	done

.PHONY: all install uninstall
