"""Fine-tuning BERT for a review's sentiment and topic, with Hugging Face's usual recipe.

So that nothing is downloaded, the encoder is tiny and random and the reviews are made up. For a real one, use
`AutoModel.from_pretrained` and `AutoTokenizer.from_pretrained`.
"""

import random

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torchmetrics.classification import MulticlassAccuracy, MulticlassF1Score
from transformers import BertConfig, BertModel, BertTokenizer, get_linear_schedule_with_warmup

from mtl_search.training import Problem, Task

MOODS = [["bad", "awful", "dull", "poor"], ["good", "great", "fine", "lovely"]]
TOPICS = [["film", "actor", "plot"], ["soup", "waiter", "menu"], ["room", "bed", "lobby"]]
FILLERS = ["the", "a", "was", "and", "very", "quite", "i", "found", "it"]
WORDS = [word for group in (*MOODS, *TOPICS, FILLERS) for word in group]
TOKENS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]


def review():
    """Most of its telling words agree with its labels."""
    labels = {"sentiment": random.randrange(2), "topic": random.randrange(3)}
    words = random.choices(FILLERS, k=random.randint(1, 5))
    for groups, label in zip((MOODS, TOPICS), labels.values(), strict=True):
        words += [
            random.choice(groups[label] if random.random() < 0.65 else random.choice(groups))
            for _ in range(3)
        ]
    return {"text": " ".join(random.sample(words, len(words))), **labels}


class Classifier(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        config = BertConfig(
            vocab_size=len(TOKENS),
            hidden_size=32,
            num_hidden_layers=1,
            num_attention_heads=2,
            intermediate_size=64,
            initializer_range=0.1,
            hidden_dropout_prob=dropout,
            attention_probs_dropout_prob=dropout,
        )
        self.encoder = BertModel(config)
        self.heads = nn.ModuleDict({"sentiment": nn.Linear(32, 2), "topic": nn.Linear(32, 3)})

    def forward(self, encoding):
        pooled = self.encoder(**encoding).pooler_output
        return {task: head(pooled) for task, head in self.heads.items()}


def optimizer(parameters, run, network):
    decayed, spared = [], []
    for name, parameter in network.named_parameters():
        (spared if "bias" in name or "LayerNorm" in name else decayed).append(parameter)
    groups = [{"params": decayed, "weight_decay": run.weight_decay}, {"params": spared, "weight_decay": 0.0}]
    return torch.optim.AdamW(groups, lr=run.lr)


def step_schedule(optimizer, run, total_steps):
    return get_linear_schedule_with_warmup(optimizer, total_steps // 10, total_steps)


def build(reviews=1280, dropout=0.1):
    tokenizer = BertTokenizer(vocab={token: index for index, token in enumerate(TOKENS)})

    def collate(rows):
        encoding = tokenizer([row["text"] for row in rows], padding=True, return_tensors="pt")
        return encoding, {task: torch.tensor([row[task] for row in rows]) for task in ("sentiment", "topic")}

    return Problem(
        model=lambda: Classifier(dropout),
        tasks={
            "sentiment": Task(cross_entropy, maximize={"accuracy": MulticlassAccuracy(2, average="micro")}),
            "topic": Task(cross_entropy, maximize={"f1": MulticlassF1Score(3)}),
        },
        train=[review() for _ in range(reviews)],
        val=[review() for _ in range(reviews // 4)],
        test=[review() for _ in range(reviews // 4)],
        collate=collate,
        optimizer=optimizer,
        step_schedule=step_schedule,
    )
