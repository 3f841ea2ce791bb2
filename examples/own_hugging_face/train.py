import torch
from torch import nn
from torch.nn.functional import cross_entropy
from transformers import BertConfig, BertModel, Trainer, TrainingArguments

from mtl_search import get_trial

TASKS = ("topic", "tone")
# Made-up sentences. Their first word gives the topic, and their last the tone.
WORDS = torch.randint(1, 30, (360, 8), generator=torch.Generator().manual_seed(0))
ROWS = [{"input_ids": words, "topic": words[0] % 3, "tone": words[-1] % 3} for words in WORDS]


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
        self.encoder = BertModel(BertConfig(vocab_size=30, **sizes), add_pooling_layer=False)
        self.topic, self.tone = nn.Linear(16, 3), nn.Linear(16, 3)

    def forward(self, input_ids, topic, tone):
        hidden = self.encoder(input_ids).last_hidden_state
        logits = self.topic(hidden[:, 0]), self.tone(hidden[:, -1])
        losses = {"topic": cross_entropy(logits[0], topic), "tone": cross_entropy(logits[1], tone)}
        return get_trial().weigh(losses), *logits


def accuracies(found):
    scored = zip(TASKS, found.predictions, found.label_ids, strict=True)
    return {f"accuracy_{task}": (logits.argmax(1) == labels).mean() for task, logits, labels in scored}


def train(run):
    arguments = TrainingArguments(
        learning_rate=run.lr,
        weight_decay=run.weight_decay,
        num_train_epochs=run.max_epochs,
        seed=run.seed,
        per_device_train_batch_size=24,
        warmup_steps=5,
        eval_strategy="epoch",
        save_strategy="no",
        label_names=list(TASKS),
        disable_tqdm=True,
    )
    trainer = Trainer(TwoHeads(), arguments, None, ROWS[:240], ROWS[240:300], compute_metrics=accuracies)
    run.fit(trainer)
    run.test(lambda: trainer.evaluate(ROWS[300:]))


if __name__ == "__main__":
    train(get_trial(lr=1e-2, weight_decay=1e-2, epochs=4))
