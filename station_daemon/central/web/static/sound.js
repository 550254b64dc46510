// A tick for a stroke, much as its sferic sounds on a VLF receiver.

const TICK_S = 0.03;
/** @type {{ audio: AudioContext, buffer: AudioBuffer } | undefined} */ let sound;

function makeSound() {
  const audio = new AudioContext();
  const buffer = audio.createBuffer(1, TICK_S * audio.sampleRate, audio.sampleRate);
  const samples = buffer.getChannelData(0);
  samples.forEach((_, index) => (samples[index] = (2 * Math.random() - 1) * Math.exp((-7 * index) / samples.length)));
  return { audio, buffer };
}

/** `loudness` runs from 0 to 1. Browsers allow the first call only in answer to a tap. */
export function playTick(/** @type {number} */ loudness, afterS = 0) {
  const { audio, buffer } = (sound ??= makeSound());
  audio.resume();
  const source = new AudioBufferSourceNode(audio, { buffer });
  source.connect(new GainNode(audio, { gain: loudness })).connect(audio.destination);
  source.start(audio.currentTime + afterS);
}
