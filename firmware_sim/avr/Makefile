# make          the firmware
# make flash    ... onto an Arduino Uno at PORT
# make harness  the program that runs it in simavr
# make tools    succeeds if everything that the tests need is installed
BUILD ?= build
PORT ?= /dev/ttyACM0
BAUD ?= 1000000
CLOCK = -DF_CPU=16000000UL
WARNINGS = -std=gnu11 -Wall -Wextra -Werror
SIMAVR = $(shell pkg-config --cflags --libs simavr 2>/dev/null || echo -I/usr/include/simavr -lsimavr) -lelf -lm

.PHONY: firmware flash harness tools FORCE
firmware: $(BUILD)/firmware.hex
harness: $(BUILD)/harness $(BUILD)/firmware.elf

# Always rebuilt, since BAUD may have changed.
$(BUILD)/firmware.elf: FORCE
	@mkdir -p $(BUILD)
	avr-gcc -mmcu=atmega328p $(CLOCK) -DBAUD=$(BAUD)UL $(WARNINGS) -O2 -flto firmware.c wire.c -o $@

$(BUILD)/firmware.hex: $(BUILD)/firmware.elf
	avr-objcopy -O ihex -j .text -j .data $< $@

$(BUILD)/harness: harness.c
	@mkdir -p $(BUILD)
	$(CC) $(CLOCK) $(WARNINGS) -O2 $< $(subst -I,-isystem ,$(SIMAVR)) -o $@

flash: $(BUILD)/firmware.hex
	avrdude -p atmega328p -c arduino -b 115200 -P $(PORT) -U flash:w:$<:i

tools:
	@echo '#include <avr/io.h>' | avr-gcc -mmcu=atmega328p -fsyntax-only -x c -
	@echo 'int main(void) { return 0; }' | $(CC) -include sim_avr.h -x c - $(SIMAVR) -o /dev/null
