# make install [ION=PREFIX-OF-ION] [PREFIX=DIR]

ION ?= /usr/local
PREFIX ?= /usr/local
CFLAGS ?= -O2
# ION's headers need the definitions with which ION was built. These are those of 64-bit Linux.
ION_FLAGS ?= -Dlinux -DSPACE_ORDER=3
COMPILE = -Wall -Wextra -Werror -pthread -isystem $(ION)/include $(ION_FLAGS)

bpsafe-ion: bpsafe-ion.c
	$(CC) $(COMPILE) $(CFLAGS) -o $@ $< $(LDFLAGS) -L$(ION)/lib -Wl,-rpath,$(ION)/lib -lbp -lici

lint:
	clang-tidy --quiet bpsafe-ion.c -- $(COMPILE)

install: bpsafe-ion
	install -D -t $(DESTDIR)$(PREFIX)/bin bpsafe-ion
	install -D -t $(DESTDIR)$(PREFIX)/libexec bpsafe-ion-keys

clean:
	rm -f bpsafe-ion

.PHONY: lint install clean
