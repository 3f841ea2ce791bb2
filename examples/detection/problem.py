"""torchvision's Mask R-CNN, with a small backbone, on pictures of discs and squares."""

import torch
from torch import nn
from torchmetrics.detection import MeanAveragePrecision
from torchvision.models.detection import MaskRCNN
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor, TwoMLPHead
from torchvision.models.detection.mask_rcnn import MaskRCNNHeads, MaskRCNNPredictor
from torchvision.ops import MultiScaleRoIAlign, masks_to_boxes

from mtl_search.training import Problem, Task

SIDE, CHANNELS, CLASSES = 32, 16, 3  # the background is a class


def picture():
    """An image and its target, as torchvision's detection data sets give them."""
    image, masks = 0.3 * torch.rand(3, SIDE, SIDE), []
    labels = torch.randint(1, CLASSES, (int(torch.randint(1, 3, ())),))
    grid = torch.stack(torch.meshgrid(torch.arange(SIDE), torch.arange(SIDE), indexing="ij"))
    for row, label in zip((8, 24), labels, strict=False):
        offsets = grid - torch.tensor([row, torch.randint(8, 24, ())]).view(2, 1, 1)
        distance = offsets.float().norm(p=2 if label == 1 else torch.inf, dim=0)
        masks.append(distance < 4.5 + 3 * torch.rand(()))
        image[label] += 0.6 * masks[-1]
    masks = torch.stack(masks)
    return image, {"boxes": masks_to_boxes(masks), "labels": labels, "masks": masks.byte()}


def detector():
    backbone = nn.Sequential(
        *(nn.Conv2d(3, CHANNELS, 3, 2, 1), nn.ReLU()),
        *(nn.Conv2d(CHANNELS, CHANNELS, 5, 2, 2), nn.ReLU()),
    )
    backbone.out_channels = CHANNELS
    return MaskRCNN(
        backbone,
        min_size=SIDE,
        max_size=SIDE,
        rpn_anchor_generator=AnchorGenerator(sizes=((12,),), aspect_ratios=((1.0,),)),
        rpn_post_nms_top_n_train=12,
        rpn_post_nms_top_n_test=6,
        box_roi_pool=MultiScaleRoIAlign(["0"], 4, 1),
        box_head=TwoMLPHead(CHANNELS * 4 * 4, 64),
        box_predictor=FastRCNNPredictor(64, CLASSES),
        box_detections_per_img=3,
        mask_roi_pool=MultiScaleRoIAlign(["0"], 7, 1),
        mask_head=MaskRCNNHeads(CHANNELS, [CHANNELS], 1),
        mask_predictor=MaskRCNNPredictor(CHANNELS, CHANNELS, CLASSES),
    )


def losses(network, images, targets):
    """In training mode the detector returns its five losses, and in evaluation mode its detections."""
    found = network(images, targets)
    return {
        "box": found["loss_classifier"] + found["loss_box_reg"],
        "mask": found["loss_mask"],
        "proposals": found["loss_objectness"] + found["loss_rpn_box_reg"],
    }


class MaskPrecision(MeanAveragePrecision):
    def __init__(self):
        super().__init__(iou_type="segm")

    def update(self, detections, targets):
        super().update([{**each, "masks": each["masks"][:, 0] > 0.5} for each in detections], targets)


def build(pictures=128):
    return Problem(
        model=detector,
        losses=losses,
        tasks={
            "box": Task(maximize={"map": MeanAveragePrecision()}, needs=["proposals"]),
            "mask": Task(maximize={"map": MaskPrecision()}, needs=["box"]),  # masks are drawn inside boxes
            "proposals": Task(),  # weighted, but not scored
        },
        train=[picture() for _ in range(pictures)],
        val=[picture() for _ in range(pictures // 4)],
        test=[picture() for _ in range(pictures // 4)],
        collate=lambda items: tuple(zip(*items, strict=True)),
        batch_size=8,
    )
